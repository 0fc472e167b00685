package fabriclab

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

func feedAddress(feed int) string { return fmt.Sprint("10.255.0.", 211+feed) }

func (f *Fabric) addExits() {
	for i, exit := range f.Exits {
		name, box := fmt.Sprint("exit", i+1), f.BoxOf(exit)
		for _, family := range f.Families() {
			f.Behind[family.Addr(exit)] = name
		}
		f.Add(lab.Topology{
			Links: []lab.Link{lab.LAN("lan"+box[1:], fmt.Sprintf("%s eth0 %v/32", name, exit))},
			Routes: map[string][]string{
				name: {fmt.Sprintf("default via 10.%s.0.254 dev eth0 onlink", box[1:])},
				box:  {fmt.Sprintf("%v dev edge", exit)},
			},
			Internet: []string{name},
			Inside:   []string{"10.0.0.0/8"},
		})
	}
}

// BoxOf returns the box that an exit is behind. They take turns, from s2 on.
func (f *Fabric) BoxOf(exit netip.Addr) string {
	boxes := f.Boxes()[1:]
	return boxes[max(slices.Index(f.Exits, exit), 0)%len(boxes)]
}

// Replay announces MRT files to the first route server, from a feed counted from 0.
func (f *Fabric) Replay(feed int, files ...string) {
	f.t.Helper()
	f.Node(fmt.Sprint("feed", feed)).Start(lab.FastBinary(f.t), append([]string{"replay", "--to", f.address("rs1"), "--asn", fmt.Sprint(lab.ASN)}, files...)...)
}

// CheckExits probes 2,000 of a model's prefixes from behind s1, and one of each
// exit, and returns how many that was. It fails the test unless each came out
// behind the model's exit, and the relays hold no route but to mgmt.
func (f *Fabric) CheckExits(model tables.Model) int {
	f.t.Helper()
	random := rand.New(rand.NewPCG(1, 0))
	prefixes, want, used := model.Prefixes(), map[netip.Addr]string{}, map[netip.Addr]bool{}
	var addresses []netip.Addr
	for _, n := range random.Perm(len(prefixes)) {
		// A prefix inside the locator range is always worth a probe.
		p := prefixes[n]
		if len(addresses) < 2000 || !used[model[p].Exit] || p.Addr().AsSlice()[0] == 11 {
			a := tables.AddressIn(random, p)
			r, _ := model.Lookup(a)
			if len(r.ASPath) > 0 && f.Behind[a] == "" && want[a] == "" {
				addresses, want[a], used[r.Exit] = append(addresses, a), f.Behind[r.Exit], true
			}
		}
	}
	if err := lab.EqualMaps(f.Node("h1a").Probe(addresses...), want); err != nil {
		f.t.Errorf("probes: %v", err)
	}
	for _, relay := range f.Relays() {
		routes, s := f.Node(relay).Run("ip", "route"), f.Daemons[relay].Status()
		if strings.Count(routes, "\n") != 1 || s.Prefixes+s.CoreRoutes != 0 {
			f.t.Errorf("%s holds %d prefixes and %d locators, and in its kernel:\n%s", relay, s.Prefixes, s.CoreRoutes, routes)
		}
	}
	return len(addresses)
}
