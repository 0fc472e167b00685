package datapath

import (
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/check"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/translate"
)

// CheckSender sends path checks. It belongs to one goroutine.
type CheckSender struct {
	d      *Datapath
	router *kernel.Router
	sender tun.Sender
	buffer []byte
	// routes caches the kernel's routes to locators, until the view of the links changes.
	routes  map[netip.Addr]checkRoute
	view    *view
	expires time.Time
}

// checkRoute is the route to one locator. It is zero if the route leaves by no core port.
type checkRoute struct {
	source netip.Addr
	mtu    int
}

// NewCheckSender opens a sender, which must be closed before the datapath is.
func (d *Datapath) NewCheckSender() (*CheckSender, error) {
	router, err := kernel.NewRouter()
	if err != nil {
		return nil, err
	}
	return &CheckSender{d: d, router: router, sender: tun.NewSender(), routes: map[netip.Addr]checkRoute{}, buffer: make([]byte, tun.Headroom+tun.MaxPacket)}, nil
}

// Close releases the sockets.
func (s *CheckSender) Close() {
	s.router.Close()
	s.sender.Close()
}

// Refresh must be called before each round of checks. Cached routes are looked up again
// when the links have changed, and otherwise at an interval that grows with their number.
func (s *CheckSender) Refresh() {
	v, now := s.d.view.Load(), time.Now()
	if v != s.view || now.After(s.expires) {
		s.view, s.expires = v, now.Add(time.Second+time.Duration(len(s.routes))*20*time.Millisecond)
		clear(s.routes)
	}
}

func (s *CheckSender) route(locator netip.Addr) checkRoute {
	if r, known := s.routes[locator]; known {
		return r
	}
	side, mtu := s.view.Judge(locator, s.router.Route(locator))
	if side != translate.Core {
		return checkRoute{}
	}
	r := checkRoute{s.router.Source(locator), kernel.LeastMTU(mtu, s.d.options.Box.CoreMTU)}
	if s.d.HasTransport() {
		r.source = s.view.edgeAddress(locator)
	}
	s.routes[locator] = r
	return r
}

// edgeAddress returns an address of an edge port, in the family of another address.
// A fabric has routes to those, and its own ports need no addresses.
func (v *view) edgeAddress(family netip.Addr) netip.Addr {
	for _, p := range v.ports {
		addresses := p.Addresses
		if family.Is6() {
			addresses = p.Addresses6
		}
		for _, a := range addresses {
			if p.Side == translate.Edge && p.Up && a.Addr().IsGlobalUnicast() {
				return a.Addr()
			}
		}
	}
	return netip.Addr{}
}

// Route returns the most that this box's own route to a locator carries, or 0 if there
// is no route. unanswerable says that there is one, but no address for an answer to come to.
func (s *CheckSender) Route(locator netip.Addr) (mtu int, unanswerable bool) {
	r := s.route(locator)
	return r.mtu, r.mtu > 0 && !r.source.IsGlobalUnicast()
}

// AnswersFiltered reports whether the machine's output filter has refused every
// answer to a path check that the daemon has tried to send, in either family.
func (d *Datapath) AnswersFiltered() bool {
	for _, f := range d.families {
		answers := fwdtable.AnswersOf(f.table)
		if answers.Refused.Load() && !answers.Sent.Load() {
			return true
		}
	}
	return false
}

// RetryAnswers makes AnswersFiltered false until another answer is refused.
func (d *Datapath) RetryAnswers() {
	for _, f := range d.families {
		fwdtable.AnswersOf(f.table).Refused.Store(false)
	}
}

// IsCorePort reports whether an interface index is that of a core port.
func (s *CheckSender) IsCorePort(link int) bool { return s.view.SideOf(link) == translate.Core }

// Send translates a check to a locator and sends it by the kernel's route. Unless size is
// 0, the translated packet is padded to that size. Send returns no error: a check that
// cannot be sent simply goes unanswered.
func (s *CheckSender) Send(nonce uint64, locator netip.Addr, flow uint16, size int, replyPort uint16) {
	own := s.route(locator).source
	if !own.IsValid() {
		return
	}
	box := s.view.boxes[familyOf(locator)]
	c := check.Check{
		Nonce: nonce, Locator: locator, Size: size - box.Overhead(),
		Source: netip.AddrPortFrom(own, firstCheckPort+flow), ReplyTo: netip.AddrPortFrom(own, replyPort),
	}
	// Routers see no ports in the ipip format, so only the source can vary their hash.
	if flow != 0 && locator.Is4() && box.Format == translate.IPIP && !s.d.HasTransport() {
		c.Source = netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 18, byte(flow >> 8), byte(flow)}), c.Source.Port())
	}
	_ = s.sender.Send(box.Translate(c.Append(s.buffer[:box.Headroom()]), locator), locator)
}

// firstCheckPort is the source port of flow 0. Other flows may also take their
// source address from 198.18.0.0/15, which RFC 2544 sets aside for tests.
const firstCheckPort = 49152

// HasTransport reports whether a config.Transport, such as a fabric, carries packets across the core.
func (d *Datapath) HasTransport() bool { return d.options.Box.Transport != nil }

// AdoptedLocator returns the locator of an exit across the core, for as long as the
// box forwards by the table of an earlier process.
func (d *Datapath) AdoptedLocator(exit netip.Addr) netip.Addr {
	if familyOf(exit) >= len(d.families) {
		return netip.Addr{}
	}
	return fwdtable.AdoptedLocator(d.family(exit).table, exit)
}

// FailAdopted moves that table's traffic from such an exit to its backups, or back again.
func (d *Datapath) FailAdopted(exit netip.Addr, failed bool) {
	if familyOf(exit) < len(d.families) {
		fwdtable.FailAdopted(d.family(exit).table, exit, failed)
	}
}
