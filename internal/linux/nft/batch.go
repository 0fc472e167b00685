// Package nft writes nftables tables. It takes the encoding of expressions from
// google/nftables, but builds transactions itself, since that library can make
// neither an owned table nor a fwd statement.
package nft

import (
	"encoding/binary"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// Table names a table.
type Table struct {
	// Family is one of unix.NFPROTO_INET and its like.
	Family byte
	Name   string
	// Owned makes the table belong to the Conn that creates it (Linux 5.12). The
	// kernel lets nobody else change it, skips it in `nft flush ruleset`, and deletes
	// it when the Conn closes or the process dies.
	Owned bool
}

// kernelName ends in a space for an owned table. Operators save `nft list ruleset`
// and load it again, which would fail if the file named a table that we own. The
// space is lost in the file, so nft makes a table of its own, which goes when nft
// exits.
func (t Table) kernelName() string {
	if t.Owned {
		return t.Name + " "
	}
	return t.Name
}

// Counters returns the packets of each named counter, or nothing if the table is missing.
func (t Table) Counters() map[string]uint64 {
	objects, _ := new(nftables.Conn).GetObjects(&nftables.Table{Family: nftables.TableFamily(t.Family), Name: t.kernelName()})
	packets := map[string]uint64{}
	for _, object := range objects {
		if counter, ok := object.(*nftables.CounterObj); ok {
			packets[counter.Name] = counter.Packets
		}
	}
	return packets
}

// Exists reports whether the table is there. It is false for a process that may
// not ask, and on a kernel without nftables.
func (t Table) Exists() bool {
	_, err := new(nftables.Conn).ListTableOfFamily(t.kernelName(), nftables.TableFamily(t.Family))
	return err == nil
}

// Batch is one transaction. Its zero value is empty.
type Batch struct {
	messages []byte
	// table is the one that chains, rules and counters are added to.
	table Table
}

// Reset creates a table if it is missing and deletes its rules. Its chains and
// counters stay. What is added next goes into this table.
func (b *Batch) Reset(t Table) {
	const ownerFlag = 2 // NFT_TABLE_F_OWNER
	flags := uint32(0)
	if t.Owned {
		flags = ownerFlag
	}
	b.table = t
	b.add(unix.NFT_MSG_NEWTABLE, unix.NLM_F_CREATE, number(unix.NFTA_TABLE_FLAGS, flags))
	b.add(unix.NFT_MSG_DELRULE, 0)
}

// Delete deletes a table, which need not exist.
func (b *Batch) Delete(t Table) {
	b.Reset(t)
	b.add(unix.NFT_MSG_DELTABLE, 0)
}

// FlushChain deletes the rules of one chain.
func (b *Batch) FlushChain(t Table, chain string) {
	b.table = t
	b.add(unix.NFT_MSG_DELRULE, 0, text(unix.NFTA_RULE_CHAIN, chain))
}

// Chain adds a chain that rules jump to.
func (b *Batch) Chain(name string) {
	b.add(unix.NFT_MSG_NEWCHAIN, unix.NLM_F_CREATE, text(unix.NFTA_CHAIN_NAME, name))
}

// BaseChain adds a filter chain on a hook, with the policy accept. A chain of the
// netdev family needs a device.
func (b *Batch) BaseChain(name string, hook uint32, priority int32, device ...string) {
	const accept = 1 // NF_ACCEPT
	where := []netlink.Attribute{number(unix.NFTA_HOOK_HOOKNUM, hook), number(unix.NFTA_HOOK_PRIORITY, uint32(priority))}
	for _, name := range device {
		where = append(where, text(unix.NFTA_HOOK_DEV, name))
	}
	b.add(unix.NFT_MSG_NEWCHAIN, unix.NLM_F_CREATE, text(unix.NFTA_CHAIN_NAME, name), text(unix.NFTA_CHAIN_TYPE, "filter"),
		nested(unix.NFTA_CHAIN_HOOK, where...), number(unix.NFTA_CHAIN_POLICY, accept))
}

// Counter adds a named counter. One that exists keeps its count.
func (b *Batch) Counter(name string) {
	b.add(unix.NFT_MSG_NEWOBJ, unix.NLM_F_CREATE, text(unix.NFTA_OBJ_NAME, name),
		number(unix.NFTA_OBJ_TYPE, uint32(nftables.ObjTypeCounter)), nested(unix.NFTA_OBJ_DATA))
}

// Rule appends a rule to a chain.
func (b *Batch) Rule(chain string, statements ...Statement) {
	var list []netlink.Attribute
	for _, e := range slices.Concat(statements...) {
		var data []byte
		switch e := e.(type) {
		case expr.Any:
			data, _ = expr.Marshal(b.table.Family, e) // fails only as encode does
		case Forward:
			data = encode(text(unix.NFTA_EXPR_NAME, "fwd"), nested(unix.NFTA_EXPR_DATA, number(unix.NFTA_FWD_SREG_DEV, 1)))
		}
		list = append(list, netlink.Attribute{Type: unix.NFTA_LIST_ELEM | unix.NLA_F_NESTED, Data: data})
	}
	b.add(unix.NFT_MSG_NEWRULE, unix.NLM_F_CREATE|unix.NLM_F_APPEND, text(unix.NFTA_RULE_CHAIN, chain), nested(unix.NFTA_RULE_EXPRESSIONS, list...))
}

// add appends a message about the table, whose name is attribute 1 in every kind of message.
func (b *Batch) add(kind, flags uint16, all ...netlink.Attribute) {
	body := slices.Concat([]byte{b.table.Family, unix.NFNETLINK_V0, 0, 0}, encode(text(1, b.table.kernelName())), encode(all...))
	b.messages = linux.AppendRequest(b.messages, unix.NFNL_SUBSYS_NFTABLES<<8|kind, flags, 0, body)
}

func text(kind uint16, s string) netlink.Attribute {
	return netlink.Attribute{Type: kind, Data: append([]byte(s), 0)}
}

func number(kind uint16, n uint32) netlink.Attribute {
	return netlink.Attribute{Type: kind, Data: binary.BigEndian.AppendUint32(nil, n)}
}

func nested(kind uint16, all ...netlink.Attribute) netlink.Attribute {
	return netlink.Attribute{Type: kind | unix.NLA_F_NESTED, Data: encode(all...)}
}

func encode(all ...netlink.Attribute) []byte {
	data, _ := netlink.MarshalAttributes(all) // fails only for an attribute of 64 KiB
	return data
}
