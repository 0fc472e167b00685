package ports

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/translate"
)

// This file has what bears on the machine's own packets.

// IsLocal reports whether box.local is set.
func (m *Machine) IsLocal() bool { return m.box.Local }

// Links returns every interface, port or not.
func (m *Machine) Links() []kernel.Link { return m.links }

// StrictLink returns a link with strict rp_filter, if there is one. With box.local the
// route back to any far source leads into the box, so the kernel would drop every reply
// that came by that link.
func (m *Machine) StrictLink() string {
	for _, l := range m.links {
		if l.StrictSource && len(l.Addresses) > 0 && eligible(l) {
			return l.Name
		}
	}
	return ""
}

// RoomInCore returns the largest packet that can be translated to a range of locators,
// or 0 if there is no core port.
func (m *Machine) RoomInCore(locators netip.Prefix) int {
	mtu := 0
	for _, p := range m.Ports {
		if p.Side == translate.Core && p.Index != 0 {
			mtu = kernel.LeastMTU(mtu, kernel.LeastMTU(p.MTU, m.box.CoreMTU))
		}
	}
	logic := translate.Box{Range: locators, Format: m.widest.Format}
	overhead := logic.Overhead()
	if m.HasTransport() {
		overhead = max(overhead, m.box.Transport.Overhead())
	}
	return max(mtu-overhead, 0)
}

func (m *Machine) examineLocal(f *Findings) {
	strict := m.StrictLink()
	switch {
	case !m.box.Local:
	case strict != "":
		f.Add(Warning, "local", "box.local: the machine's own IPv4 packets follow the kernel's routes, because the strict rp_filter of %s would drop their replies", strict).
			Run(sysctl(strict, "rp_filter", "2")...)
	default:
		f.Add(Fine, "local", "the machine's own packets follow the table")
	}
}
