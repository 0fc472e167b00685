package onepass

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// tableName ends in a space on purpose. Operators save `nft list ruleset` and load
// it again, which would fail if the file named a table that we own. The space is
// lost in the file, so nft makes a table of its own, which goes when nft exits.
const tableName = "asnfwd_transit "

// batch is one nftables transaction. The nftables library encodes its expressions,
// but can neither make an owned table nor a fwd statement.
type batch struct {
	messages []netlink.Message
	// family is that of the table being written.
	family byte
}

// statement is a part of a rule: expressions of the library, or a forward.
type statement []any

// forward sends a packet to the link whose index is in register 1.
type forward struct{}

func text(kind uint16, s string) netlink.Attribute {
	return netlink.Attribute{Type: kind, Data: append([]byte(s), 0)}
}

func number(kind uint16, n uint32) netlink.Attribute {
	return netlink.Attribute{Type: kind, Data: binary.BigEndian.AppendUint32(nil, n)}
}

func encode(all ...netlink.Attribute) []byte {
	data, _ := netlink.MarshalAttributes(all) // fails only for an attribute of 64 KiB
	return data
}

func nested(kind uint16, all ...netlink.Attribute) netlink.Attribute {
	return netlink.Attribute{Type: kind | unix.NLA_F_NESTED, Data: encode(all...)}
}

// add appends a message about the table, whose name is attribute 1 of every kind.
func (b *batch) add(kind uint16, flags netlink.HeaderFlags, all ...netlink.Attribute) {
	b.messages = append(b.messages, netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(unix.NFNL_SUBSYS_NFTABLES<<8 | kind), Flags: netlink.Request | flags},
		Data:   slices.Concat([]byte{b.family, unix.NFNETLINK_V0, 0, 0}, encode(text(1, tableName)), encode(all...)),
	})
}

// table starts a family's table, with no rules. It is owned by the socket: the
// kernel skips it in `nft flush ruleset`, and deletes it if the daemon dies.
func (b *batch) table(family byte) {
	const owned = 2
	b.family = family
	b.add(unix.NFT_MSG_NEWTABLE, netlink.Create, number(unix.NFTA_TABLE_FLAGS, owned))
	b.add(unix.NFT_MSG_DELRULE, 0)
}

func (b *batch) chain(name string) {
	b.add(unix.NFT_MSG_NEWCHAIN, netlink.Create, text(unix.NFTA_CHAIN_NAME, name))
}

func (b *batch) baseChain(name string, hook uint32, priority int32, device ...netlink.Attribute) {
	b.add(unix.NFT_MSG_NEWCHAIN, netlink.Create, text(unix.NFTA_CHAIN_NAME, name), text(unix.NFTA_CHAIN_TYPE, "filter"),
		nested(unix.NFTA_CHAIN_HOOK, append(device, number(unix.NFTA_HOOK_HOOKNUM, hook), number(unix.NFTA_HOOK_PRIORITY, uint32(priority)))...))
}

// commentOut starts every rule. It matches every packet, and nft lists it as
// `iifname != "-" # "`, which makes the rest of the line a comment. A saved ruleset
// then loads, although nft cannot parse its own listing of a secmark, nor find our
// links while the box is not running.
var commentOut = compare(meta(expr.MetaKeyIIFNAME), expr.CmpOpNeq, linkName(`-" # `)...)

func linkName(name string) []byte {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return padded
}

func (b *batch) rule(chain string, statements ...statement) {
	var list []netlink.Attribute
	for _, e := range slices.Concat(commentOut, slices.Concat(statements...)) {
		data := encode(text(unix.NFTA_EXPR_NAME, "fwd"), nested(unix.NFTA_EXPR_DATA, number(unix.NFTA_FWD_SREG_DEV, 1)))
		if e, ok := e.(expr.Any); ok {
			data, _ = expr.Marshal(b.family, e) // as in encode
		}
		list = append(list, netlink.Attribute{Type: unix.NFTA_LIST_ELEM | unix.NLA_F_NESTED, Data: data})
	}
	b.add(unix.NFT_MSG_NEWRULE, netlink.Create|netlink.Append, text(unix.NFTA_RULE_CHAIN, chain), nested(unix.NFTA_RULE_EXPRESSIONS, list...))
}

// commit sends the batch, and returns its first error.
func (b *batch) commit(conn *netlink.Conn) error {
	bracket := func(kind netlink.HeaderType) []netlink.Message {
		return []netlink.Message{{Header: netlink.Header{Type: kind, Flags: netlink.Request}, Data: []byte{0, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}}}
	}
	if _, err := conn.SendMessages(slices.Concat(bracket(unix.NFNL_MSG_BATCH_BEGIN), b.messages, bracket(unix.NFNL_MSG_BATCH_END))); err != nil {
		return fmt.Errorf("writing the nftables tables %q: %w", tableName, err)
	}
	// The kernel has dealt with the batch by now, and has answered only with errors.
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var first error
	err = raw.Control(func(fd uintptr) {
		var reply [unix.NLMSG_HDRLEN + 4]byte
		for {
			if _, err := unix.Read(int(fd), reply[:]); err != nil {
				return
			}
			if first == nil {
				first = fmt.Errorf("writing the nftables tables %q: %w", tableName, unix.Errno(-native.Uint32(reply[unix.NLMSG_HDRLEN:])))
			}
		}
	})
	return errors.Join(first, err)
}

var native = binary.NativeEndian

func word(n uint32) []byte { return native.AppendUint32(nil, n) }

func meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1} }

func store(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1, SourceRegister: true} }

func payload(base expr.PayloadBase, offset, length int) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: base, Offset: uint32(offset), Len: uint32(length)}
}

func compare(load expr.Any, op expr.CmpOp, value ...byte) statement {
	return statement{load, &expr.Cmp{Op: op, Register: 1, Data: value}}
}

func equals(load expr.Any, value ...byte) statement { return compare(load, expr.CmpOpEq, value...) }

func masked(load expr.Any, mask, value []byte) statement {
	return append(statement{load},
		equals(&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(mask)), Mask: mask, Xor: make([]byte, len(mask))}, value...)...)
}

// hasBits compares the masked bits of the mark or the secmark.
func hasBits(key expr.MetaKey, value, mask uint32) statement {
	return masked(meta(key), word(mask), word(value&mask))
}

func set(key expr.MetaKey, value uint32) statement {
	return statement{&expr.Immediate{Register: 1, Data: word(value)}, store(key)}
}

func copyTo(to, from expr.MetaKey) statement { return statement{meta(from), store(to)} }

func verdict(kind expr.VerdictKind, chain string) statement {
	return statement{&expr.Verdict{Kind: kind, Chain: chain}}
}

func goTo(chain string) statement { return verdict(expr.VerdictGoto, chain) }

var accept = verdict(expr.VerdictAccept, "")
