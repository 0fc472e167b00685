// Package translate is the packet logic of a box: a packet goes in, and a
// packet and a verdict come out. It does no I/O, reads no clock and allocates
// nothing. The BPF program in package xdp is held to it by a differential test.
//
// Nothing here takes the box's hop off the TTL. A packet goes in with the TTL
// that it had on the wire and comes out with the same. Whoever sends it on
// subtracts one: the kernel if it forwards the packet, else the caller, with
// AddTTL.
package translate

import "net/netip"

// The space that a buffer needs in front of its packet; see Box.Headroom.
const (
	// Headroom is that of IPv4 in the IPIP and Option formats.
	Headroom = minHeader
	// MaxHeadroom is the most that any Box needs.
	MaxHeadroom = header6
)

// Box is the settings of a box for one address family. Its methods only read
// it, so goroutines may share one.
type Box struct {
	// Range is the prefix that locators are taken from. Packets of the other
	// family count as malformed.
	Range netip.Prefix
	// Format is for IPv4. An IPv6 packet always gets an outer IPv6 header.
	Format Format
	// Protocol is the outer protocol of the ipip format, 254 or 4. Both are
	// always restored.
	Protocol uint8
	// Port is the destination port of the udp format, which is always restored
	// too. 0 means DefaultPort.
	Port uint16
	// CoreMTU, unless 0, caps the MTU of the routes to locators.
	CoreMTU int
	// MSS, unless 0, caps the maximum segment size in every TCP SYN in transit.
	MSS uint16
	// Labelled says that the core is a fabric, whose packets come plain. They are
	// treated as restored ones: the box that they entered by has chosen their exit.
	Labelled bool
	// DeliversLocal passes a restored packet to the machine that it is for. Without it
	// such a packet is dropped.
	DeliversLocal bool

	// Table and Kernel are needed by Process only.
	Table  Table
	Kernel Kernel
}

func (b *Box) is6() bool { return b.Range.Addr().Is6() }

// Overhead returns the bytes that the box adds to a packet without IPv4 options.
func (b *Box) Overhead() int {
	if b.is6() {
		return header6
	}
	return b.Format.Overhead()
}

// Headroom returns the offset at which the box expects a packet in a buffer.
func (b *Box) Headroom() int { return max(Headroom, b.Overhead()) }

// Verdict says what the caller is to do with a packet.
type Verdict uint8

// The verdicts. ByRoute, ToExit, ToLocator and Split send a packet on, and
// leave its TTL for the sender to decrement.
const (
	// Drop discards the packet.
	Drop Verdict = iota
	// Pass gives the kernel a packet that is not in transit. It is untouched, unless
	// it was restored for a box that DeliversLocal.
	Pass
	// ByRoute sends Packet plain, by the kernel's routes.
	ByRoute
	// ToExit sends Packet plain to the exit Via, which is behind Port.
	ToExit
	// ToLocator sends Packet, now translated, by the kernel's route to Via.
	ToLocator
	// Split is ToLocator for an IPv4 packet that is too big: Box.Fragments makes
	// the packets to send.
	Split
	// Reject discards the packet; Result.ICMP makes the answer to its source.
	Reject
)

// Result is what became of a packet.
type Result struct {
	Verdict Verdict
	// Counters are to be raised by one each.
	Counters Counters
	// Packet is a part of the caller's buffer, without link padding.
	Packet []byte
	// Via is the exit or the locator.
	Via netip.Addr
	// Port is the interface index of the exit's edge port.
	Port int
	// Target, unless 0, is the ID of the target whose traffic grows by one
	// packet of Length bytes, and so does that of Exit if it is set. A packet
	// counts at the box that chooses its exit, so that a sum over all boxes has
	// it once: where it enters, or where it is restored from a set's locator.
	Target uint32
	Exit   netip.Addr
	Length int
	// PathCheck is set, with the verdict Drop and no counter, if Packet is another
	// box's path check. The caller answers it.
	PathCheck bool

	// mtu is the size of the largest plain packet that fits toward Via.
	mtu int
}

func (r *Result) end(v Verdict, c Counter) {
	r.Verdict = v
	r.Counters |= c.set()
	if v == Drop || v == Reject {
		r.Target, r.Exit = 0, netip.Addr{}
	}
}

// byLabel stands in for the locator of a packet that came plain by a Labelled core.
var byLabel = netip.IPv6Unspecified()

// Process decides the fate of the packet at buf[b.Headroom():] and rewrites
// it in place. It came in by an Edge or a Core port, or from Other: the machine
// itself, whose ICMP errors about translated packets are rewritten too.
func (b *Box) Process(buf []byte, from Side) (r Result) {
	h, ok := parse(buf[b.Headroom():], b.is6())
	if !ok {
		r.end(Drop, DropMalformed)
		return r
	}
	var arrivedWith netip.Addr
	switch from {
	case Core:
		outer := h.destination()
		h, r.Counters = b.restore(h)
		if r.Counters.Has(Restored) {
			arrivedWith = outer
		} else if b.Labelled {
			arrivedWith = byLabel
		}
	case Other:
		h, r.Counters = b.rewriteICMP(h)
	}
	r.Packet, r.Length = h, len(h)
	switch {
	case h == nil || !b.inTransit(&r, h):
	case b.isPathCheck(h):
		r.takePathCheck(arrivedWith.IsValid())
	default:
		clamped := b.MSS != 0 && clampMSS(h, b.MSS)
		b.forward(&r, buf, from, arrivedWith)
		if clamped && r.Verdict != Drop && !r.Counters.Has(DropBackToCore) {
			r.Counters |= MSSClamped.set()
		}
	}
	return r
}

// inTransit reports whether h is to be forwarded, and ends r if not.
func (b *Box) inTransit(r *Result, h header) bool {
	destination, restored := h.destination(), r.Counters.Has(Restored)
	local := b.Kernel.Local(destination)
	switch {
	case !restored && isGroup(destination):
		r.end(Pass, PassMulticast)
	case !restored && (local || isLinkLocal(destination) || isLinkLocal(h.source())):
		r.end(Pass, PassLocal)
	case isMartian(destination) || isMartian(h.source()):
		r.end(Drop, DropMartian)
	case local && b.DeliversLocal:
		r.end(Pass, PassLocal)
	case local:
		// It would reach the machine past the filters that saw only its outer header.
		r.end(Drop, DropRestoredLocal)
	case *h.ttl() <= 1:
		r.end(Reject, DropTTLExpired)
	default:
		return true
	}
	return false
}

// forward applies the longest match. arrivedWith is the locator of a packet
// that was just restored.
func (b *Box) forward(r *Result, buf []byte, from Side, arrivedWith netip.Addr) {
	target := b.Table.Lookup(header(r.Packet).destination())
	if target.Native {
		b.byRoute(r, false)
		return
	}
	if target.Discard {
		r.end(Drop, DropDiscard)
		return
	}
	var exit *Exit
	var locator netip.Addr
	if chosen, ok := b.sendersChoice(&target, arrivedWith); ok {
		exit = &chosen
	} else {
		exit, locator = target.choose(r.Packet, arrivedWith.IsValid())
	}
	if exit != nil && (!arrivedWith.IsValid() || target.Set != nil && (arrivedWith == target.Set.Locator || arrivedWith == byLabel)) {
		r.Target, r.Exit = target.ID, exit.Address
	}
	switch {
	case exit == nil:
		b.toLocator(r, buf, locator, target.Set.MTU)
	case exit.Port != 0:
		r.Via, r.Port = exit.Address, exit.Port
		r.end(ToExit, Plain)
	case exit.Here || !locator.IsValid():
		b.byRoute(r, from == Core)
	case locator == arrivedWith:
		r.end(Drop, DropSameLocator)
	default:
		b.toLocator(r, buf, locator, exit.MTU)
	}
}

// sendersChoice returns the exit that another box sent a packet to, if that is
// behind an edge port here, is up, and offers the prefix. The packet leaves there
// whatever the exit's rank: the sender may know of a move before we do, or be
// unable to reach the exits that we prefer.
func (b *Box) sendersChoice(t *Target, arrivedWith netip.Addr) (Exit, bool) {
	switch {
	case !arrivedWith.IsValid(), arrivedWith == t.OriginLocator, t.Set != nil && arrivedWith == t.Set.Locator:
		return Exit{}, false
	case arrivedWith == byLabel && (t.Exit.Here || t.Exit.Down || t.Set != nil && len(t.Set.Local) > 0):
		// A label names only this box, and the box's own choice is here too.
		return Exit{}, false
	}
	chosen := func(e *Exit) bool {
		return e.Port != 0 && !e.Down && (arrivedWith == e.Locator || arrivedWith == byLabel)
	}
	if chosen(&t.Exit) {
		return t.Exit, true
	}
	if chosen(&t.Backup) {
		return t.Backup, true
	}
	if table, ok := b.Table.(Alternates); ok {
		for rank := range MaxAlternates {
			e := table.Alternate(t.ID, rank)
			if chosen(&e) {
				return e, true
			}
		}
	}
	return Exit{}, false
}

// Decide returns what Process does with the target's packets where they enter.
// They are translated to the locator if there is one, and else go plain. The
// exit is zero if there is none, or if the core chooses it. Of several tied exits
// at this box, among which Process spreads flows, it is the first.
func (t *Target) Decide() (exit Exit, locator netip.Addr) {
	if t.Set != nil && len(t.Set.Local) > 0 {
		return t.Set.Local[0], netip.Addr{}
	}
	chosen, locator := t.choose(nil, false)
	if chosen == nil {
		return Exit{}, locator
	}
	if chosen.Port != 0 || chosen.Here {
		return *chosen, netip.Addr{}
	}
	return *chosen, locator
}

// Locator returns the locator of Decide.
func (t *Target) Locator() netip.Addr {
	_, locator := t.Decide()
	return locator
}

// choose returns the exit that a packet should take and the locator, if any,
// that leads there. With a set's locator the core chooses, and the exit is nil.
func (t *Target) choose(h header, restored bool) (*Exit, netip.Addr) {
	switch s := t.Set; {
	case s == nil:
	case len(s.Local) > 0:
		return &s.Local[pick(flowHash(h), len(s.Local))], netip.Addr{}
	case s.Detour.Locator.IsValid():
		return &s.Detour, s.Detour.Locator
	case !restored && s.Locator.IsValid():
		// A restored packet is not sent to the set again: the core would bring it back here.
		return nil, s.Locator
	}
	if t.Exit.Down && t.Backup.usable() {
		return &t.Backup, t.Backup.Locator
	}
	if t.OriginLocator.IsValid() && (!restored || !t.Exit.Locator.IsValid()) {
		return &t.Exit, t.OriginLocator
	}
	return &t.Exit, t.Exit.Locator
}

func (b *Box) byRoute(r *Result, mustLeaveCore bool) {
	destination := header(r.Packet).destination()
	inRange := b.Range.Contains(destination)
	side := Nowhere
	if inRange || mustLeaveCore {
		side, _ = b.Kernel.Route(destination)
	}
	switch {
	case side != Core:
		r.end(ByRoute, Plain)
	case inRange:
		r.end(Drop, DropPlainIntoRange)
	default:
		r.end(Reject, DropBackToCore)
	}
}

func (b *Box) toLocator(r *Result, buf []byte, locator netip.Addr, pathMTU int) {
	h := header(r.Packet)
	side, mtu := b.Kernel.Route(locator)
	if b.CoreMTU != 0 {
		mtu = min(mtu, b.CoreMTU)
	}
	if pathMTU != 0 {
		mtu = min(mtu, pathMTU)
	}
	room := min(mtu, maxPacket) - b.formatOf(h).Overhead()
	r.Via, r.mtu = locator, max(room, h.either(minMTU, MinMTU6))
	switch {
	case side == Nowhere:
		r.end(Reject, DropNoLocatorRoute)
	case side != Core:
		r.end(Drop, DropLocatorNotByCore)
	case h.is6() && len(h) > room && len(h) <= MinMTU6:
		// No IPv6 host can be asked for less than 1280 bytes, and routers do not fragment.
		r.end(Drop, DropCoreTooNarrow)
	case len(h) <= r.mtu:
		r.Packet = b.translate(buf, h, locator)
		r.end(ToLocator, Translated)
	case h.is6() || h.word(atFragment)&dontFragment != 0:
		r.end(Reject, DropTooBig)
	case h.offset()+len(h) > maxPacket:
		// The offsets of its fragments would not fit their field.
		r.end(Drop, DropMalformed)
	default:
		r.Counters |= Fragmented.set()
		r.end(Split, Translated)
	}
}
