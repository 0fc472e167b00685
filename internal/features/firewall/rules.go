package firewall

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

// counters names the counter of each family's drops.
var counters = map[byte]string{unix.NFPROTO_IPV4: "dropped", unix.NFPROTO_IPV6: "dropped6"}

// The priorities of chains, relative to those of connection tracking.
const (
	beforeReassembly = -450
	afterTracking    = -150
)

// The connection labels that the firewall sets, the last two of 128.
const (
	// labelChecked marks the flows that began while the firewall was on. An older
	// flow may have no room for labels, since the kernel reserves that room when
	// a flow begins, and only if some rule uses labels.
	labelChecked = 126
	// labelInsideSent marks the flows in which a host inside has sent something.
	// `ct state established` alone would also hold for a flow that an outsider has
	// begun with a forged inside source, through this box and out again.
	labelInsideSent = 127
)

// ruleset is all that the rules depend on.
type ruleset struct {
	allow []opening
	sides []side
	// ipv6 is set if IPv6 packets pass through the daemon too.
	ipv6 bool
}

// addTo queues the chains and rules of a table. A packet crosses the hooks
// twice, on its way to the daemon and back, and is tracked once, where it is
// plain: the first time if it comes from inside, else the second. If it were
// tracked twice, a reset that refuses a connection would end the connection's
// entry and then be dropped for lack of an entry.
func (r ruleset) addTo(c *nftables.Conn, table *nftables.Table) {
	hook := func(name string, hook *nftables.ChainHook, priority nftables.ChainPriority) *nftables.Chain {
		return c.AddChain(&nftables.Chain{
			Table: table, Name: name, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: &priority, Policy: new(nftables.ChainPolicyAccept),
		})
	}
	once := hook("track_once", nftables.ChainHookPrerouting, beforeReassembly)
	// The guard comes second, so it drops only what the main table has missed.
	priority := nftables.ChainPriority(0)
	if table == guardTable {
		priority++
	}
	forward := hook("forward", nftables.ChainHookForward, priority)
	inbound := c.AddChain(&nftables.Chain{Table: table, Name: "inbound"})
	add := func(chain *nftables.Chain, parts ...part) {
		c.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: slices.Concat(parts...)})
	}
	accept, untrack := part{&expr.Verdict{Kind: expr.VerdictAccept}}, part{&expr.Notrack{}}

	add(hook("label_received", nftables.ChainHookPrerouting, afterTracking), firstOfFlow(), setLabel(labelChecked))
	add(hook("label_sent", nftables.ChainHookOutput, afterTracking), firstOfFlow(), setLabel(labelChecked))

	// A packet that the kernel forwards by itself crosses the hooks only once.
	// So does one that has a secmark of the box's, which it gets before this hook.
	taken := append(inTransit(), meta(expr.MetaKeySECMARK),
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: binary.NativeEndian.AppendUint32(nil, kernel.AnyMarkMask), Xor: make([]byte, 4)},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: binary.NativeEndian.AppendUint32(nil, kernel.MarkByRules)})
	if !r.ipv6 {
		taken = append(family(unix.NFPROTO_IPV4), taken...)
	}
	returning := map[int]bool{}
	for _, s := range r.sides {
		if !s.inside {
			add(once, link(expr.MetaKeyIIFNAME, s.name), taken, untrack)
			continue
		}
		if !returning[s.slot] {
			returning[s.slot] = true
			add(once, returnsFrom(s.slot), untrack)
			add(inbound, returnsFrom(s.slot), accept)
		}
		// Whatever comes from inside passes, tracked or not. With br_netfilter that
		// includes the frames which an inside bridge switches, such as neighbor
		// discovery, which is never tracked.
		add(forward, link(expr.MetaKeyIIFNAME, s.name), setLabel(labelInsideSent), accept)
	}
	for _, s := range r.sides {
		if s.inside {
			add(forward, link(expr.MetaKeyOIFNAME, s.name), part{&expr.Verdict{Kind: expr.VerdictGoto, Chain: inbound.Name}})
		}
	}

	// An ICMP error has the labels of the flow that it is about.
	add(inbound, ctBits(expr.CtKeyLABELS, label(labelInsideSent), expr.CmpOpNeq), accept)
	// Connections that were running when the firewall was turned on go on.
	add(inbound, establishedOrRelated(), ctBits(expr.CtKeyLABELS, label(labelChecked), expr.CmpOpEq), accept)
	for _, o := range r.allow {
		if o.Protocol == unix.IPPROTO_ICMP {
			const echo, echo6 = 8, 128
			add(inbound, family(unix.NFPROTO_IPV4), protocol(unix.IPPROTO_ICMP), equals(transport(0, 1), echo), accept)
			add(inbound, family(unix.NFPROTO_IPV6), protocol(unix.IPPROTO_ICMPV6), equals(transport(0, 1), echo6), accept)
			continue
		}
		first, last := binary.BigEndian.AppendUint16(nil, o.First), binary.BigEndian.AppendUint16(nil, o.Last)
		port := equals(transport(2, 2), first...)
		if o.First != o.Last {
			port = part{transport(2, 2), &expr.Range{Op: expr.CmpOpEq, Register: 1, FromData: first, ToData: last}}
		}
		add(inbound, protocol(o.Protocol), port, accept)
	}
	for _, f := range []byte{unix.NFPROTO_IPV4, unix.NFPROTO_IPV6} {
		// One that is there keeps its count.
		c.AddObj(&nftables.CounterObj{Table: table, Name: counters[f]})
		add(inbound, family(f), part{&expr.Objref{Type: int(nftables.ObjTypeCounter), Name: counters[f]}, &expr.Verdict{Kind: expr.VerdictDrop}})
	}
}

// part is one condition or statement of a rule.
type part = []expr.Any

func equals(load expr.Any, value ...byte) part {
	return part{load, &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: value}}
}

func meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1} }

func family(f byte) part   { return equals(meta(expr.MetaKeyNFPROTO), f) }
func protocol(p byte) part { return equals(meta(expr.MetaKeyL4PROTO), p) }

func transport(offset, length uint32) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: length}
}

// link matches by name, which also holds for a port that is made later.
func link(key expr.MetaKey, name string) part {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return equals(meta(key), padded...)
}

// inTransit leaves the machine's own traffic to its own rules.
func inTransit() part {
	return append(equals(meta(expr.MetaKeyPKTTYPE), unix.PACKET_HOST),
		&expr.Fib{Register: 1, FlagDADDR: true, ResultADDRTYPE: true},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: binary.NativeEndian.AppendUint32(nil, unix.RTN_LOCAL)})
}

// returnsFrom matches what the daemon took from a port and has handed back.
func returnsFrom(slot int) part {
	return slices.Concat(link(expr.MetaKeyIIFNAME, kernel.ReturnRx),
		equals(meta(expr.MetaKeyIIFTYPE), binary.NativeEndian.AppendUint16(nil, unix.ARPHRD_ETHER)...),
		equals(&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseLLHeader, Offset: 6, Len: 6}, kernel.ReturnSource(slot)...))
}

// label returns the set that holds one connection label. The kernel keeps the
// set as an array of C longs.
func label(bit int) []byte {
	set := make([]byte, 16)
	if bits.UintSize == 64 {
		binary.NativeEndian.PutUint64(set[bit/64*8:], 1<<(bit%64))
	} else {
		binary.NativeEndian.PutUint32(set[bit/32*4:], 1<<(bit%32))
	}
	return set
}

func setLabel(bit int) part {
	return part{&expr.Immediate{Register: 1, Data: label(bit)}, &expr.Ct{Key: expr.CtKeyLABELS, Register: 1, SourceRegister: true}}
}

// ctBits compares the masked bits of a flow's field with zero.
func ctBits(key expr.CtKey, mask []byte, op expr.CmpOp) part {
	zero := make([]byte, len(mask))
	return part{
		&expr.Ct{Key: key, Register: 1},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(mask)), Mask: mask, Xor: zero},
		&expr.Cmp{Op: op, Register: 1, Data: zero},
	}
}

func firstOfFlow() part {
	const confirmed = 1 << 3 // IPS_CONFIRMED: the flow is in the kernel's table.
	return ctBits(expr.CtKeySTATUS, binary.NativeEndian.AppendUint32(nil, confirmed), expr.CmpOpEq)
}

func establishedOrRelated() part {
	return ctBits(expr.CtKeySTATE, binary.NativeEndian.AppendUint32(nil, expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED), expr.CmpOpNeq)
}
