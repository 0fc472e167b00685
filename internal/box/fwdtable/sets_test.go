package fwdtable

import (
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/translate"
)

var (
	setLocator = addr("11.200.0.1")
	west       = translate.Exit{Address: addr("192.0.2.1"), Locator: addr("11.128.2.1")}
	east       = translate.Exit{Address: addr("192.0.2.2"), Locator: addr("11.128.2.2")}
)

func assign(id fib.SetID, locator netip.Addr) fib.Changes {
	return fib.Changes{
		Exits:    []fib.ExitChange{{Exit: west.Address, Locator: west.Locator}, {Exit: east.Address, Locator: east.Locator}},
		Sets:     []fib.SetChange{{ID: id, Locator: locator, Members: []netip.Addr{west.Address, east.Address}}},
		Targets:  []fib.TargetChange{{ID: 1, Target: fib.Target{Exit: west.Address, Set: id}}},
		Prefixes: []fib.PrefixChange{{Prefix: somePrefix, ID: 1}},
	}
}

func wantSet(t *testing.T, table *Table, detour translate.Exit, local ...translate.Exit) {
	t.Helper()
	want := &translate.Set{Locator: setLocator, Detour: detour, Local: append([]translate.Exit{}, local...)}
	got := table.Lookup(somePrefix.Addr()).Set
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v\nwant %+v", got, want)
	}
}

func TestSetFollowsThePlacesOfItsMembers(t *testing.T) {
	table, ours := New(), west
	ours.Port = 3
	table.Apply(assign(1, setLocator))
	wantSet(t, table, translate.Exit{})
	table.SetPlace(west.Address, ours.Place)
	wantSet(t, table, translate.Exit{}, ours)
	table.SetPlace(west.Address, translate.Place{Port: 3, Down: true})
	wantSet(t, table, east)
	table.Apply(fib.Changes{Sets: []fib.SetChange{{ID: 1, Locator: setLocator, Members: []netip.Addr{east.Address}}}})
	wantSet(t, table, translate.Exit{})
}

func TestTakeoverKeepsSets(t *testing.T) {
	shared, ours := memory(1, 8, 8), west
	ours.Port = 3
	table := In(shared)
	table.SetPlace(west.Address, ours.Place)
	table.Apply(assign(1, setLocator))
	for id := range fib.SetID(5) {
		table = Adopt(shared)
		table.SetPlace(west.Address, ours.Place)
		table.Apply(fib.Changes{Sets: []fib.SetChange{{ID: 9}}})
		table.Apply(assign(id+2, setLocator))
		wantSet(t, table, translate.Exit{}, ours)
		written := table.Synced()
		if written != 0 || len(table.Warnings()) != 0 {
			t.Fatalf("wrote %d slots, with warnings %q", written, table.Warnings())
		}
		wantSet(t, table, translate.Exit{}, ours)
	}
}

func TestSetsPastTheLimitUseTheirBestExit(t *testing.T) {
	table := In(memory(1, 8, 8))
	for id := range fib.SetID(4) {
		table.Apply(assign(id+1, setLocator))
	}
	found := lookup(table, somePrefix.Addr())
	if found != (translate.Target{Exit: west}) {
		t.Errorf("got %+v", found)
	}
	got := table.Warnings()
	if len(got) != 1 || !strings.Contains(got[0], "1 of them use their best exit") {
		t.Errorf("warnings: %q", got)
	}
	table.Apply(fib.Changes{GoneSets: []fib.SetID{1, 4}})
	table.Apply(assign(5, setLocator))
	wantSet(t, table, translate.Exit{})
}
