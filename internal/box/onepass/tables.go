package onepass

import (
	"fmt"
	"math"
	"net"
	"net/netip"

	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/linux/nft"
	"github.com/asnfwd/asnfwd/translate"
)

const (
	// arrivalChain leads the ports' packets to the queues.
	arrivalChain = "arrive"

	mark    = expr.MetaKeyMARK
	secmark = expr.MetaKeySECMARK

	// Our chains come before and after all that an operator is likely to have.
	first, last = -10000, math.MaxInt32 - 1
)

// The marks that only this package gives meaning to.
const (
	// markLocal is on a packet for the machine itself, which the daemon has not seen.
	markLocal = kernel.MarkSpare + iota
	// markArrived is on a packet that the daemon is asked about before prerouting.
	markArrived

	// markAskAgain is set in the marks that are asked about after prerouting. Alone
	// it stands for a new destination. Else the low byte is one more than the counter
	// of a packet that was to be dropped unless NAT or a routing rule took it.
	markAskAgain = kernel.MarkSpare + 0x100
	askAgainMask = 0xffffff00
)

func doomedMark(c translate.Counter) uint32 { return markAskAgain + 1 + uint32(c) }

func isOurs(key expr.MetaKey) nft.Statement {
	return hasBits(key, kernel.MarkByRules, kernel.AnyMarkMask)
}

func is(key expr.MetaKey, value uint32) nft.Statement {
	return nft.Equals(nft.Meta(key), nft.Word(value)...)
}

var swapMarks = nft.Statement{
	&expr.Meta{Key: mark, Register: 2}, nft.Meta(secmark), store(mark), &expr.Meta{Key: secmark, Register: 2, SourceRegister: true},
}

// ipTable writes the table of one address family.
type ipTable struct {
	*batch
	Config
	locators netip.Prefix
	// queue returns the statement that queues a packet to one of our sets of queues.
	queue func(base uint16) nft.Statement
}

func (t ipTable) either(ipv4, ipv6 int) int {
	if t.locators.Addr().Is6() {
		return ipv6
	}
	return ipv4
}

func tableFamily(locators netip.Prefix) byte {
	if locators.Addr().Is6() {
		return unix.NFPROTO_IPV6
	}
	return unix.NFPROTO_IPV4
}

func (t ipTable) write() {
	t.Reset(table(tableFamily(t.locators)))
	t.writeArrival()
	t.writeRouting()
	if t.NAT {
		// The daemon's own translated packets must keep the source that is inside them.
		t.BaseChain("own", unix.NF_INET_LOCAL_OUT, first)
		t.rule("own", t.to(t.locators), nft.Statement{&expr.Notrack{}})
	}
	// Give the operator's mark back as soon as the packet has its route.
	for name, hook := range map[string]uint32{"forwarded": unix.NF_INET_FORWARD, "delivered": unix.NF_INET_LOCAL_IN} {
		t.BaseChain(name, hook, first)
		t.rule(name, hasBits(mark, kernel.MarkToLocator, kernel.ToLocatorMask), swapMarks, nft.Accept)
		t.rule(name, isOurs(mark), copyTo(mark, secmark), set(secmark, 0))
	}
}

// writeArrival has the daemon see each packet that comes by a port.
func (t ipTable) writeArrival() {
	ask := func(chain string, queues uint16) {
		t.Chain(chain)
		t.rule(chain, copyTo(secmark, mark), set(mark, markArrived), t.queue(queues))
	}
	ask("ask_whole", wholeQueues)
	ask("ask_header", headerQueues)
	forMachine := nft.Equals(&expr.Fib{Register: 1, FlagDADDR: true, ResultADDRTYPE: true}, nft.Word(unix.RTN_LOCAL)...)

	t.Chain("plain")
	t.rule("plain", forMachine, set(secmark, markLocal), nft.Accept)
	if t.ClampMSS {
		const flags, syn = 13, 0x02
		t.rule("plain", nft.Protocol(unix.IPPROTO_TCP), nft.Masked(nft.Payload(expr.PayloadBaseTransportHeader, flags, 1), []byte{syn}, []byte{syn}), nft.GoTo("ask_whole"))
	}
	t.rule("plain", nft.GoTo("ask_header"))

	t.Chain("from_core")
	// An ICMP error may quote a translated packet, even if it is for this machine:
	// NAT may have put the machine's address on that packet.
	errorTypes := [][]byte{{3, 11, 12}, {1, 2, 3, 4}}[t.either(0, 1)]
	for _, kind := range errorTypes {
		t.rule("from_core", nft.Protocol(t.either(unix.IPPROTO_ICMP, unix.IPPROTO_ICMPV6)),
			nft.Equals(nft.Payload(expr.PayloadBaseTransportHeader, 0, 1), kind), nft.GoTo("ask_whole"))
	}
	t.rule("from_core", t.to(t.locators), nft.GoTo("ask_whole"))
	t.rule("from_core", nft.GoTo("plain"))

	t.BaseChain(arrivalChain, unix.NF_INET_PRE_ROUTING, first)
	// A packet that was decrypted or decapsulated here may still have a secmark.
	t.rule(arrivalChain, isOurs(secmark), set(secmark, 0))
	t.rule(arrivalChain, nft.Compare(nft.Meta(expr.MetaKeyPKTTYPE), expr.CmpOpNeq, unix.PACKET_HOST), nft.Accept)
	for _, p := range t.Ports {
		cameBy, next := is(expr.MetaKeyIIF, uint32(p.Index)), "plain"
		if p.Bridge {
			// With br_netfilter, frames that are only switched come here too.
			cameBy = append(cameBy, nft.Equals(nft.Payload(expr.PayloadBaseLLHeader, 0, len(p.MAC)), p.MAC...)...)
		}
		if p.Side == translate.Core {
			next = "from_core"
		}
		t.rule(arrivalChain, cameBy, nft.GoTo(next))
	}
	t.BaseChain("hide_choice", unix.NF_INET_PRE_ROUTING, first+1)
	t.rule("hide_choice", isOurs(mark), swapMarks)
}

// writeRouting puts the daemon's choice into the mark, unless one of the operator's
// routing rules takes the packet.
func (t ipTable) writeRouting() {
	t.Chain("by_table")
	t.rule("by_table", swapMarks)
	t.rule("by_table", hasBits(mark, markAskAgain, askAgainMask), t.queue(headerQueues))
	t.rule("by_table", nft.Accept)

	t.Chain("by_rules")
	t.rule("by_rules", set(secmark, 0), is(mark, 0), set(mark, kernel.MarkByRules))
	t.rule("by_rules", nft.Accept)

	t.Chain("ours")
	if t.Rewrites {
		t.rule("ours", nft.Compare(nft.Meta(secmark), expr.CmpOpNeq, nft.Word(doomedMark(translate.DropRestoredLocal))...), set(secmark, markAskAgain))
	} else if t.NAT {
		// Only with NAT, since these rules turn connection tracking on.
		const original, reply, sourceNAT, destinationNAT = 0, 1, 1 << 4, 1 << 5
		for direction, status := range []uint32{original: destinationNAT, reply: sourceNAT} {
			t.rule("ours", nft.Masked(&expr.Ct{Key: expr.CtKeySTATUS, Register: 1}, nft.Word(status), nft.Word(status)),
				nft.Equals(&expr.Ct{Key: expr.CtKeyDIRECTION, Register: 1}, byte(direction)), set(secmark, markAskAgain))
		}
	}
	t.rule("ours", is(secmark, markLocal), set(secmark, 0), nft.Accept)
	t.rule("ours", is(secmark, doomedMark(translate.DropRestoredLocal)), nft.GoTo("by_table"))
	for i, r := range t.Rules {
		if r.IPv6 == t.locators.Addr().Is6() {
			chain := fmt.Sprint("rule_", i)
			t.writeRule(chain, r)
			t.rule("ours", nft.Verdict(expr.VerdictJump, chain))
		}
	}
	t.rule("ours", nft.GoTo("by_table"))

	t.BaseChain("route", unix.NF_INET_PRE_ROUTING, last)
	t.rule("route", isOurs(secmark), nft.GoTo("ours"))
}

// writeRule writes a chain that recognizes the packets of one routing rule. The
// kernel cannot be left to find them, since it would see our mark in place of the
// operator's. Where the chain takes too many, the kernel passes them on to the box's
// last rule, and they go by way of TUN.
func (t ipTable) writeRule(chain string, r kernel.Rule) {
	t.Chain(chain)
	matches := t.selectors(r)
	if r.Inverted {
		if !r.Inexact {
			t.rule(chain, matches, nft.Verdict(expr.VerdictReturn, ""))
		}
		matches = nil
	}
	switch {
	case r.Main && r.SkipsDefault:
		t.rule(chain, matches, nft.Compare(nft.Meta(secmark), expr.CmpOpNeq, nft.Word(kernel.MarkByDefault)...), nft.GoTo("by_table"))
	case r.Main: // The box's table stands in for the main one.
		t.rule(chain, matches, nft.GoTo("by_table"))
	default:
		for _, prefix := range r.Routed {
			t.rule(chain, matches, t.to(prefix), nft.GoTo("by_rules"))
		}
	}
}

func (t ipTable) selectors(r kernel.Rule) (s nft.Statement) {
	if r.From != "" {
		s = nft.Equals(nft.Meta(expr.MetaKeyIIFNAME), nft.LinkName(r.From)...)
	}
	s = append(append(s, inPrefix(t.either(12, 8), r.Source)...), t.to(r.Destination)...)
	if r.Mask != 0 {
		s = append(s, hasBits(mark, r.Mark, r.Mask)...)
	}
	if r.TOS != 0 && !r.IPv6 {
		s = append(s, nft.Masked(nft.Payload(expr.PayloadBaseNetworkHeader, 1, 1), []byte{0x1c}, []byte{r.TOS & 0x1c})...)
	} else if r.TOS != 0 {
		s = append(s, nft.Masked(nft.Payload(expr.PayloadBaseNetworkHeader, 0, 2), []byte{0x0f, 0xc0}, []byte{r.TOS >> 4, r.TOS << 4})...)
	}
	if r.Protocol != 0 {
		s = append(s, nft.Equals(nft.Meta(expr.MetaKeyL4PROTO), r.Protocol)...)
	}
	for i, ports := range [][2]uint16{r.SourcePorts, r.DestinationPorts} {
		if ports[1] != 0 {
			s = append(s, nft.PortRange(2*i, ports[0], ports[1])...)
		}
	}
	return s
}

func (t ipTable) to(p netip.Prefix) nft.Statement { return inPrefix(t.either(16, 24), p) }

// inPrefix matches the address at an offset in the IP header.
func inPrefix(offset int, p netip.Prefix) nft.Statement {
	if p.Bits() <= 0 {
		return nil
	}
	address := p.Masked().Addr().AsSlice()
	return nft.Masked(nft.Payload(expr.PayloadBaseNetworkHeader, offset, len(address)), net.CIDRMask(p.Bits(), p.Addr().BitLen()), address)
}

// nftQueue is nftables' queue statement, which spreads flows over some queues.
func nftQueue(base, count uint16) nft.Statement {
	return nft.Statement{&expr.Queue{Num: base, Total: count}}
}

// xtQueue is the same by iptables' NFQUEUE target, for kernels that have only that.
func xtQueue(base, count uint16) nft.Statement {
	// struct xt_NFQ_info_v1, padded.
	info := xt.Unknown(append(native.AppendUint16(native.AppendUint16(nil, base), count), 0, 0, 0, 0))
	return nft.Statement{&expr.Target{Name: "NFQUEUE", Rev: 1, Info: &info}}
}
