package tables

import (
	"cmp"
	"context"
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// Read reads one family's routes from an MRT table dump through bgpdump, which
// shares no code with asnfwd.
func Read(t need.T, family lab.Family, path string) Table {
	t.Helper()
	dump, err := exec.Command(need.Program(t, "bgpdump"), "-q", "-m", path).Output()
	if err != nil {
		t.Fatalf("bgpdump %s: %v", path, err)
	}
	out := string(dump)
	table := make(Table, 0, strings.Count(out, "\n"))
	for line := range strings.Lines(out) {
		f := strings.Split(line, "|")
		if strings.Contains(f[5], ":") != (family == lab.IPv6) {
			continue
		}
		r := Route{
			Prefix: netip.MustParsePrefix(f[5]),
			Peer:   lab.Peer{Address: netip.MustParseAddr(f[3]), ASN: parseASN(f[4])},
			Exit:   netip.MustParseAddr(f[8]),
			Origin: uint8(slices.Index([]string{"IGP", "EGP", "INCOMPLETE"}, f[7])),
			MED:    parseASN(f[10]),
		}
		for word := range strings.FieldsSeq(f[6]) {
			r.ASPath = append(r.ASPath, parseASN(word))
		}
		table = append(table, r)
	}
	return table
}

// parseASN returns 0 for a set.
func parseASN(text string) uint32 {
	n, _ := strconv.ParseUint(text, 10, 32)
	return uint32(n)
}

// Exits returns the table's next hops, in order.
func (t Table) Exits() []netip.Addr {
	exits := map[netip.Addr]bool{}
	for _, r := range t {
		exits[r.Exit] = true
	}
	return slices.SortedFunc(maps.Keys(exits), netip.Addr.Compare)
}

// Model is an ordinary router with a full table: each prefix's best route.
// It is the slow and plain account of what the lab should do.
type Model map[netip.Prefix]Route

// Model returns the best routes of a router in the lab's AS, for a table
// without LOCAL_PREF. A path through that AS is a loop (RFC 4271,
// section 9.1.2), and nobody else's route to our own prefix is believed.
func (t Table) Model() Model {
	m := make(Model, len(t)/2)
	for i, r := range t {
		if t.losesOnMED(i) {
			continue
		}
		own := lab.FamilyOf(r.Prefix.Addr()).Prefix(lab.OwnPrefix)
		if slices.Contains(r.ASPath, lab.ASN) || r.Prefix.Bits() >= own.Bits() && own.Contains(r.Prefix.Addr()) {
			continue
		}
		best, ok := m[r.Prefix]
		if !ok || cmp.Or(len(r.ASPath)-len(best.ASPath), cmp.Compare(r.Origin, best.Origin), r.Peer.Address.Compare(best.Peer.Address)) < 0 {
			m[r.Prefix] = r
		}
	}
	return m
}

// losesOnMED reports whether the same neighboring AS offers a route that is as
// good but for a lower MED. A prefix's routes have to be next to each other.
func (t Table) losesOnMED(i int) bool {
	r := t[i]
	for _, step := range []int{-1, 1} {
		for j := i + step; r.MED > 0 && j >= 0 && j < len(t) && t[j].Prefix == r.Prefix; j += step {
			o := t[j]
			if o.MED < r.MED && o.Peer.ASN == r.Peer.ASN && len(o.ASPath) == len(r.ASPath) && o.Origin == r.Origin {
				return true
			}
		}
	}
	return false
}

// Lookup returns the route of the longest prefix that holds an address.
func (m Model) Lookup(address netip.Addr) (Route, bool) {
	for bits := address.BitLen(); bits >= 0; bits-- {
		if r, ok := m[netip.PrefixFrom(address, bits).Masked()]; ok {
			return r, true
		}
	}
	return Route{}, false
}

// Prefixes returns the prefixes in order.
func (m Model) Prefixes() []netip.Prefix {
	return slices.SortedFunc(maps.Keys(m), netip.Prefix.Compare)
}

// OriginLocators returns the exit of each origin locator in 11.0.0.0/8 and Range6:
// the one that most of the origin's prefixes use, and of those the lowest.
func (m Model) OriginLocators() map[netip.Addr]netip.Addr {
	type vote struct{ locator, exit netip.Addr }
	votes := map[vote]int{}
	for _, r := range m {
		switch asn := r.OriginAS(); {
		case asn == 0 || asn == 23456:
		case r.Prefix.Addr().Is6():
			votes[vote{netip.AddrFrom16([16]byte{0xfd, 0x0b, 12: byte(asn >> 24), byte(asn >> 16), byte(asn >> 8), byte(asn)}), r.Exit}]++
		case asn < 1<<23:
			votes[vote{netip.AddrFrom4([4]byte{11, byte(asn >> 16), byte(asn >> 8), byte(asn)}), r.Exit}]++
		}
	}
	locators := map[netip.Addr]netip.Addr{}
	for v, count := range votes {
		leader := locators[v.locator]
		most := votes[vote{v.locator, leader}]
		if count > most || count == most && v.exit.Less(leader) {
			locators[v.locator] = v.exit
		}
	}
	return locators
}

// OriginAS returns the route's origin, or 0 if it has none.
func (r Route) OriginAS() uint32 {
	if len(r.ASPath) == 0 {
		return 0
	}
	return r.ASPath[len(r.ASPath)-1]
}

// AddressIn draws an address from a prefix.
func AddressIn(random *rand.Rand, prefix netip.Prefix) netip.Addr {
	if prefix.Addr().Is6() {
		b := prefix.Addr().As16()
		for i := range b {
			b[i] |= byte(random.Uint32()) & (0xff >> min(max(prefix.Bits()-8*i, 0), 8))
		}
		return netip.AddrFrom16(b)
	}
	address := binary.BigEndian.Uint32(prefix.Addr().AsSlice()) | uint32(uint64(random.Uint32())>>prefix.Bits())
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, address)))
}

// WaitHeld waits until every box holds the model's routes, and r2 the model's
// origin locators: from every route server, and in its kernel.
func (m Model) WaitHeld(s *lab.Standard) {
	for _, box := range s.Boxes {
		s.Wait(box.Node.Name+" to equal the model", func() error { return m.checkBox(s, box) })
	}
	m.WaitInCore(s)
}

// WaitInCore is the part of WaitHeld that concerns r2.
func (m Model) WaitInCore(s *lab.Standard) {
	want := m.OriginLocators()
	gateways := map[netip.Addr]netip.Addr{}
	for locator, exit := range want {
		gateways[locator] = s.Gateway(exit)
	}
	isExit := func(locator, _ netip.Addr) bool {
		return locator.Is4() && locator.As4()[1] >= 128 || locator.As16()[8] >= 128
	}
	s.Wait("r2's kernel to equal the model", func() error {
		got := s.Locators(s.Node("r2"))
		maps.DeleteFunc(got, isExit)
		return lab.EqualMaps(got, gateways)
	})
	for _, server := range s.RouteServerAddresses() {
		s.Wait("r2's routes from "+server+" to equal the model", func() error {
			got := map[netip.Addr]netip.Addr{}
			for prefix, exit := range s.Core[1].NextHops(server) {
				got[prefix.Addr()] = exit
			}
			maps.DeleteFunc(got, isExit)
			return lab.EqualMaps(got, want)
		})
	}
}

// checkBox compares what a box has from the last route server with the model.
// Its count of prefixes shows whether another has left anything more.
func (m Model) checkBox(s *lab.Standard, box *lab.Daemon) error {
	type path struct {
		Exit   netip.Addr
		Origin uint32
	}
	want, got := make(map[netip.Prefix]path, len(m)), make(map[netip.Prefix]path, len(m))
	for prefix, r := range m {
		if len(r.ASPath) > 0 {
			want[prefix] = path{r.Exit, r.OriginAS()}
		}
	}
	servers := s.RouteServerAddresses()
	request := control.RoutesRequest{Neighbor: netip.MustParseAddr(servers[len(servers)-1])}
	own := 0
	err := control.NewClient(box.Socket).Routes(context.Background(), request, func(r control.Route) error {
		switch _, seen := got[r.Prefix]; {
		case seen || s.IsLocator(r.Prefix):
		case r.Path == "":
			own++
		default:
			got[r.Prefix] = path{r.NextHop, parseASN(r.Path[strings.LastIndexByte(r.Path, ' ')+1:])}
		}
		return nil
	})
	return cmp.Or(err, lab.EqualMaps(got, want), lab.Equal(box.Prefixes(), len(want)+own))
}

// CheckExits probes the addresses from the host, and reports any that did not
// come out behind the model's exit. Those without a route must come out behind
// none, as must those whose next hop is no exit of the lab's.
// It leaves out the exits' own addresses.
func (m Model) CheckExits(s *lab.Standard, addresses []netip.Addr) error {
	addresses = slices.DeleteFunc(slices.Clone(addresses), func(a netip.Addr) bool { return s.Behind(a) != "" })
	want := map[netip.Addr]string{}
	for _, address := range addresses {
		if r, ok := m.Lookup(address); ok && s.Behind(r.Exit) != "" {
			want[address] = s.Behind(r.Exit)
		}
	}
	return lab.EqualMaps(s.Host.Probe(addresses...), want)
}
