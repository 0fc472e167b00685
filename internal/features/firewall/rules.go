package firewall

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/config"
)

// counters names the counter of each family's drops.
var counters = map[byte]string{unix.NFPROTO_IPV4: "dropped", unix.NFPROTO_IPV6: "dropped6"}

// beforeReassembly is a priority ahead of connection tracking's -400.
const beforeReassembly = -450

// addRules writes the chains. A packet crosses the hooks twice, on its way to
// the daemon and back, and is tracked once, where it is plain: the first time
// if it comes from inside, else the second. Tracked twice, a reset that refuses
// a connection would end its entry and then be dropped for lack of one.
func addRules(c *nftables.Conn, wall config.Firewall, sides []side, ipv6 bool) {
	hook := func(name string, hook *nftables.ChainHook, priority nftables.ChainPriority) *nftables.Chain {
		return c.AddChain(&nftables.Chain{
			Table: table, Name: name, Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: &priority, Policy: new(nftables.ChainPolicyAccept),
		})
	}
	once := hook("track_once", nftables.ChainHookPrerouting, beforeReassembly)
	forward := hook("forward", nftables.ChainHookForward, 0)
	inbound := c.AddChain(&nftables.Chain{Table: table, Name: "inbound"})
	add := func(chain *nftables.Chain, parts ...part) {
		c.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: slices.Concat(parts...)})
	}
	accept, untrack := part{&expr.Verdict{Kind: expr.VerdictAccept}}, part{&expr.Notrack{}}

	// What the kernel forwards by itself has no second time.
	taken := inTransit()
	if !ipv6 {
		taken = append(family(unix.NFPROTO_IPV4), taken...)
	}
	returning := map[int]bool{}
	for _, s := range sides {
		if !s.inside {
			add(once, link(expr.MetaKeyIIFNAME, s.name), taken, untrack)
			continue
		}
		if !returning[s.slot] {
			returning[s.slot] = true
			add(once, returnsFrom(s.slot), untrack)
			add(inbound, returnsFrom(s.slot), accept)
		}
		add(forward, link(expr.MetaKeyIIFNAME, s.name), part{
			&expr.Immediate{Register: 1, Data: spokenLabel()}, &expr.Ct{Key: expr.CtKeyLABELS, Register: 1, SourceRegister: true},
		})
	}
	for _, s := range sides {
		if s.inside {
			add(forward, link(expr.MetaKeyOIFNAME, s.name), part{&expr.Verdict{Kind: expr.VerdictGoto, Chain: inbound.Name}})
		}
	}

	add(inbound, hasSpoken(), accept)
	for _, o := range wall.Allow {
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

// spokenLabel is the last of a connection's 128 labels, in an array of C longs.
// It marks the flows in which a host inside has sent something. `ct state
// established` alone would also hold for one that an outsider has begun with a
// forged inside source, through this box and out again.
func spokenLabel() []byte {
	label := make([]byte, 16)
	if bits.UintSize == 64 {
		binary.NativeEndian.PutUint64(label[8:], 1<<63)
	} else {
		binary.NativeEndian.PutUint32(label[12:], 1<<31)
	}
	return label
}

// hasSpoken matches the packets of those flows, and the ICMP errors about them.
// An invalid packet has no flow.
func hasSpoken() part {
	none := make([]byte, 16)
	return part{
		&expr.Ct{Key: expr.CtKeyLABELS, Register: 1},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 16, Mask: spokenLabel(), Xor: none},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: none},
	}
}
