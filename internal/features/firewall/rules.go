package firewall

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/linux/nft"
)

// counters names the counter of each family's drops.
var counters = map[byte]string{unix.NFPROTO_IPV4: "dropped", unix.NFPROTO_IPV6: "dropped6"}

// destinationPort is an offset in the header of TCP, UDP and SCTP.
const destinationPort = 2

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
	// coming holds what settings.insidePrefixes returns.
	coming []string
	// ipv6 is set if IPv6 packets pass through the daemon too.
	ipv6 bool
}

// addTo queues the chains and rules of a table. A packet crosses the hooks
// twice, on its way to the daemon and back, and is tracked once, where it is
// plain: the first time if it comes from inside, else the second. If it were
// tracked twice, a reset that refuses a connection would end the connection's
// entry and then be dropped for lack of an entry.
func (r ruleset) addTo(b *nft.Batch, table nft.Table) {
	const once, forward, inbound = "track_once", "forward", "inbound"
	b.Reset(table)
	b.BaseChain(once, unix.NF_INET_PRE_ROUTING, beforeReassembly)
	// The guard comes second, so it drops only what the main table has missed.
	priority := int32(0)
	if table == guardTable {
		priority++
	}
	b.BaseChain(forward, unix.NF_INET_FORWARD, priority)
	b.Chain(inbound)
	untrack := nft.Statement{&expr.Notrack{}}

	b.BaseChain("label_received", unix.NF_INET_PRE_ROUTING, afterTracking)
	b.Rule("label_received", firstOfFlow(), setLabel(labelChecked))
	b.BaseChain("label_sent", unix.NF_INET_LOCAL_OUT, afterTracking)
	b.Rule("label_sent", firstOfFlow(), setLabel(labelChecked))

	// A packet that the kernel forwards by itself crosses the hooks only once.
	// So does one that has a secmark of the box's, which it gets before this hook.
	taken := append(inTransit(), nft.CompareMasked(nft.Meta(expr.MetaKeySECMARK), nft.Word(kernel.AnyMarkMask), expr.CmpOpNeq, nft.Word(kernel.MarkByRules))...)
	if !r.ipv6 {
		taken = append(family(unix.NFPROTO_IPV4), taken...)
	}
	returning := map[string]bool{}
	for _, s := range r.sides {
		if !s.inside {
			b.Rule(once, link(expr.MetaKeyIIFNAME, s.name), taken, untrack)
			continue
		}
		if !returning[s.owner] {
			returning[s.owner] = true
			b.Rule(once, returnsFrom(s.owner), untrack)
			b.Rule(inbound, returnsFrom(s.owner), nft.Accept)
		}
		// Whatever comes from inside passes, tracked or not. With br_netfilter that
		// includes the frames which an inside bridge switches, such as neighbor
		// discovery, which is never tracked.
		b.Rule(forward, link(expr.MetaKeyIIFNAME, s.name), setLabel(labelInsideSent), nft.Accept)
	}
	for _, s := range r.sides {
		if s.inside {
			b.Rule(forward, link(expr.MetaKeyOIFNAME, s.name), nft.GoTo(inbound))
		} else if len(r.coming) > 0 {
			b.Rule(forward, link(expr.MetaKeyOIFNAME, s.name), nft.Accept)
		}
	}
	// A new port is closed from its first moment, before these rules are written again.
	if len(r.coming) > 0 {
		b.Rule(forward, leavesByPrefix(ports.OwnPrefix), nft.Accept)
	}
	for _, prefix := range r.coming {
		b.Rule(forward, leavesByPrefix(prefix), nft.GoTo(inbound))
	}

	// An ICMP error has the labels of the flow that it is about.
	b.Rule(inbound, ctBits(expr.CtKeyLABELS, label(labelInsideSent), expr.CmpOpNeq), nft.Accept)
	// Connections that were running when the firewall was turned on go on.
	b.Rule(inbound, establishedOrRelated(), ctBits(expr.CtKeyLABELS, label(labelChecked), expr.CmpOpEq), nft.Accept)
	for _, o := range r.allow {
		if o.Protocol == unix.IPPROTO_ICMP {
			const echo, echo6 = 8, 128
			b.Rule(inbound, family(unix.NFPROTO_IPV4), nft.Protocol(unix.IPPROTO_ICMP), icmpType(echo), nft.Accept)
			b.Rule(inbound, family(unix.NFPROTO_IPV6), nft.Protocol(unix.IPPROTO_ICMPV6), icmpType(echo6), nft.Accept)
			continue
		}
		b.Rule(inbound, nft.Protocol(int(o.Protocol)), nft.PortRange(destinationPort, o.First, o.Last), nft.Accept)
	}
	for _, f := range []byte{unix.NFPROTO_IPV4, unix.NFPROTO_IPV6} {
		b.Counter(counters[f])
		b.Rule(inbound, family(f), nft.Statement{&expr.Objref{Type: int(nftables.ObjTypeCounter), Name: counters[f]}, &expr.Verdict{Kind: expr.VerdictDrop}})
	}
}

func family(f byte) nft.Statement { return nft.Equals(nft.Meta(expr.MetaKeyNFPROTO), f) }

func icmpType(t byte) nft.Statement {
	return nft.Equals(nft.Payload(expr.PayloadBaseTransportHeader, 0, 1), t)
}

// link matches by name, which also holds for a port that is made later.
func link(key expr.MetaKey, name string) nft.Statement {
	return nft.Equals(nft.Meta(key), nft.LinkName(name)...)
}

func leavesByPrefix(prefix string) nft.Statement {
	return nft.Equals(nft.Meta(expr.MetaKeyOIFNAME), []byte(prefix)...)
}

// inTransit leaves the machine's own traffic to its own rules.
func inTransit() nft.Statement {
	return append(nft.Equals(nft.Meta(expr.MetaKeyPKTTYPE), unix.PACKET_HOST),
		&expr.Fib{Register: 1, FlagDADDR: true, ResultADDRTYPE: true},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: nft.Word(unix.RTN_LOCAL)})
}

// returnsFrom matches what the daemon took from a port and has handed back.
func returnsFrom(port string) nft.Statement {
	return slices.Concat(link(expr.MetaKeyIIFNAME, kernel.ReturnRx),
		nft.Equals(nft.Meta(expr.MetaKeyIIFTYPE), binary.NativeEndian.AppendUint16(nil, unix.ARPHRD_ETHER)...),
		nft.Equals(nft.Payload(expr.PayloadBaseLLHeader, 6, 6), kernel.ReturnSource(port)...))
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

func setLabel(bit int) nft.Statement {
	return nft.Statement{&expr.Immediate{Register: 1, Data: label(bit)}, &expr.Ct{Key: expr.CtKeyLABELS, Register: 1, SourceRegister: true}}
}

// ctBits compares the masked bits of a flow's field with zero.
func ctBits(key expr.CtKey, mask []byte, op expr.CmpOp) nft.Statement {
	return nft.CompareMasked(&expr.Ct{Key: key, Register: 1}, mask, op, make([]byte, len(mask)))
}

func firstOfFlow() nft.Statement {
	const confirmed = 1 << 3 // IPS_CONFIRMED: the flow is in the kernel's table.
	return ctBits(expr.CtKeySTATUS, nft.Word(confirmed), expr.CmpOpEq)
}

func establishedOrRelated() nft.Statement {
	return ctBits(expr.CtKeySTATE, nft.Word(expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED), expr.CmpOpNeq)
}
