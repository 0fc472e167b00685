package fib

import (
	"maps"
	"net/netip"
	"strings"
	"testing"
)

func TestLocatorsOfTheDefaultRange(t *testing.T) {
	r := DefaultRange()
	for asn, want := range map[uint32]string{65200: "11.0.254.176", 1299: "11.0.5.19", 52320: "11.0.204.96", 29672: "11.0.115.232", 16735: "11.0.65.95", 1<<23 - 1: "11.127.255.255"} {
		got, _ := r.Origin(asn)
		back, _ := r.ASN(got)
		if got != addr(want) || back != asn {
			t.Errorf("AS %d is %v and back %d, want %s", asn, got, back, want)
		}
	}
	for _, asn := range []uint32{0, 23456, 1 << 23, 4200000000} {
		if l, ok := r.Origin(asn); ok {
			t.Errorf("AS %d has the locator %v", asn, l)
		}
	}
	got := r.Exit(addr("192.0.2.1"))
	if got != addr("11.128.2.1") || !r.IsExit(got) {
		t.Errorf("exit 192.0.2.1 is %v", got)
	}
}

func TestRangesThatCannotWork(t *testing.T) {
	for p, want := range map[string]string{"11.0.0.0/13": "/4 to /12", "0.0.0.0/3": "/4 to /12", "11.1.0.0/8": "host bits", "112.0.0.0/4": "127.0.0.0/8", "fc00::/8": "IPv4"} {
		if _, err := NewRange(prefix(p)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", p, err, want)
		}
	}
}

func TestTooManyExitsIsAnErrorUntilTheyFit(t *testing.T) {
	w := newWorld(DefaultRange(), CoreOptions{MaxRoutes: 2})
	for i, p := range somePrefixes[:3] {
		w.apply(Route{Prefix: p, Offers: []Offer{{Origin: 1, Exit: someExits[i]}}})
	}
	w.flush(t)
	if w.err == nil || !strings.Contains(w.err.Error(), "3 exits in use exceed max_routes (2)") {
		t.Fatalf("got %v", w.err)
	}
	w.apply(Route{Prefix: somePrefixes[0]})
	w.flush(t)
	if w.err != nil {
		t.Fatal(w.err)
	}
}

func TestOnlyAnnouncedLocatorsCrossABorder(t *testing.T) {
	near, far := addr("192.0.2.1"), addr("192.0.2.5")
	w := newWorld(DefaultRange(), CoreOptions{})
	w.apply(Route{Prefix: prefix("20.0.0.0/24"), Offers: []Offer{{Origin: 2, Exit: near, Border: 1}}})
	w.apply(Route{Prefix: prefix("20.0.1.0/24"), Offers: []Offer{{Origin: 3, Exit: far, Border: 1}}})
	locators := func(want ...netip.Addr) {
		t.Helper()
		w.flush(t)
		for i, a := range []string{"20.0.0.1", "20.0.1.1"} {
			e, _ := w.table.Lookup(addr(a))
			if e.Locator != want[i] {
				t.Errorf("%s uses %v, want %v", a, e.Locator, want[i])
			}
		}
	}
	locators(netip.Addr{}, netip.Addr{})
	w.table.SetExchanged(2, []uint32{1})
	locators(addr("11.0.0.2"), netip.Addr{})
	// The neighbor's own locator serves its other origins, over either link.
	w.table.SetExchanged(1, []uint32{1})
	locators(addr("11.0.0.2"), addr("11.0.0.1"))
	w.table.SetExchanged(2, nil)
	locators(addr("11.0.0.1"), addr("11.0.0.1"))
	want := map[netip.Addr]netip.Addr{addr("11.0.0.1"): near}
	if !maps.Equal(w.core, want) {
		t.Errorf("the core holds %v, want %v", w.core, want)
	}
}

func bigTable(prefixes int) *Table {
	table := New(Options{Range: DefaultRange(), Core: &CoreOptions{Standby: true}, Record: true})
	for i := range uint32(prefixes) {
		table.Apply(Route{
			Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{20 + byte(i>>16), byte(i >> 8), byte(i)}), 24),
			Offers: []Offer{{Origin: 1 + i/12, Exit: someExits[0]}, {Origin: 1 + i/12, Exit: someExits[3]}},
		})
	}
	settle(table)
	return table
}

func settle(table *Table) ([]LocatorRoute, Changes) {
	core, _ := table.CoreChanges()
	for _, r := range core {
		table.SetLocator(r)
	}
	return core, table.Changes()
}

func TestWorkFollowsTheChangeAndNotTheTable(t *testing.T) {
	table := bigTable(12000)
	table.Apply(Route{Prefix: prefix("20.0.5.0/24"), Offers: []Offer{{Origin: 9999, Exit: addr("192.0.2.77")}}})
	routes, step := settle(table)
	if len(routes) != 2 || len(step.Exits) != 1 || len(step.Targets) != 1 || len(step.Prefixes) != 1 {
		t.Errorf("one prefix changed %v in the core and %+v in the box", routes, step)
	}
	table.Steer(Steering{Down: map[netip.Addr]bool{someExits[0]: true}})
	_, c := settle(table)
	if len(c.Targets) != 1000 || len(c.Prefixes) != 0 {
		t.Errorf("losing an exit rewrote %d targets and %d prefixes, want 1000 and none", len(c.Targets), len(c.Prefixes))
	}
}

// An origin's locator follows the route server, which may return to an exit before this box does.
func TestABoxThatSawItsExitFailNamesTheBackupByItsLocator(t *testing.T) {
	best, backup := map[netip.Addr]bool{someExits[0]: true}, map[netip.Addr]bool{someExits[3]: true}
	for name, c := range map[string]struct {
		steering Steering
		byOrigin bool
	}{
		"it was only told":            {Steering{Down: best}, true},
		"it saw the failure":          {Steering{Failed: best}, false},
		"it saw it and was told":      {Steering{Down: best, Failed: best}, false},
		"only the backup is affected": {Steering{Down: backup, Failed: backup}, true},
	} {
		table := bigTable(12)
		table.Steer(c.steering)
		settle(table)
		e, found := table.Lookup(addr("20.0.5.1"))
		if !found || e.OriginLocator.IsValid() != c.byOrigin {
			t.Errorf("%s: got %+v", name, e)
		}
	}
}

func BenchmarkOneChange(b *testing.B) {
	for name, size := range map[string]int{"thousand": 1e3, "million": 1e6} {
		b.Run(name, func(b *testing.B) {
			table := bigTable(size)
			for i := uint32(0); b.Loop(); i++ {
				table.Apply(Route{Prefix: prefix("20.0.5.0/24"), Offers: []Offer{{Origin: 500000 + i%2, Exit: someExits[0]}}})
				settle(table)
			}
		})
	}
}
