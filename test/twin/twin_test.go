package twin

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/test/lab"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed")
	seeds     = flag.Uint64("seeds", 2, "how many seeds to run")
	shifts    = flag.Uint64("shifts", 1, "how many sets of networks share the seeds; most of a seed's time is waiting")
	datapaths = flag.String("datapaths", "xdp,tun", "a network for each word, whose boxes take its datapaths in turn")
	families  = flag.String("families", "ipv4,ipv6", "the address families that have routes")
	exits     = flag.String("exits", "nearest", "route_server.exits; with single, a tied exit is right at any distance")
	patience  = flag.Duration("patience", time.Minute, "how long a difference must last")
)

// settling outlasts the second for which boxes use exit locators after a change.
// An agreement that does not last so long says nothing of the other locators.
const settling = 1300 * time.Millisecond

func TestTwin(t *testing.T) {
	chosen := slices.DeleteFunc(slices.Clone(lab.Families), func(f lab.Family) bool { return !strings.Contains(*families, f.String()) })
	if len(chosen) == 0 || *shifts == 0 {
		t.Fatal("-families takes ipv4, ipv6 or both, and -shifts 1 or more")
	}
	share := (*seeds + *shifts - 1) / *shifts
	for first, end := *firstSeed, *firstSeed+*seeds; first < end; first += share {
		last := min(first+share, end) - 1
		t.Run(fmt.Sprintf("seeds %d to %d", first, last), func(t *testing.T) {
			t.Parallel()
			compare(t, chosen, first, last)
		})
	}
}

// compare takes one set of networks through some seeds.
func compare(t *testing.T, chosen []lab.Family, first, last uint64) {
	judge := startNetwork(t, chosen, "")
	var ours []*network
	for _, word := range strings.Fields(*datapaths) {
		ours = append(ours, startNetwork(t, chosen, word))
	}
	for _, n := range ours {
		for _, d := range n.daemons {
			d.WaitSettled()
		}
	}

	fates := map[string]int{}
	for seed := first; seed <= last; seed++ {
		start := time.Now()
		for _, s := range scenario(seed, chosen) {
			judge.apply(s)
			for _, n := range ours {
				n.apply(s)
			}
			v := judge.judge()
			if err := agree(ours, v); err != nil {
				t.Errorf("%s: %v", s.name, err)
				break
			}
			for _, right := range v {
				if right != nil {
					fates[right[0]]++
				}
			}
		}
		t.Logf("seed %d took %v", seed, time.Since(start).Round(100*time.Millisecond))
	}
	t.Logf("fates compared: %v", fates)
	for _, up := range upstreams {
		if fates[up.name] == 0 && first < last {
			t.Errorf("no packet left by %s, so the test shows too little", up.name)
		}
	}
}

// agree waits until every network has met the verdict for some time.
func agree(networks []*network, v verdict) error {
	deadline, agreed := time.Now().Add(*patience), false
	for {
		var differing *network
		var wrong []difference
		for _, n := range networks {
			wrong = n.differences(v)
			if wrong != nil {
				differing = n
				break
			}
		}
		switch {
		case wrong == nil && agreed:
			return nil
		case wrong == nil:
			time.Sleep(settling)
		case time.Now().After(deadline):
			return differing.explain(wrong)
		default:
			time.Sleep(100 * time.Millisecond)
		}
		agreed = wrong == nil
	}
}

type difference struct {
	trial
	got   string
	right []string
}

func (n *network) differences(v verdict) (wrong []difference) {
	for i, fate := range n.probes.run() {
		if v[i] != nil && !slices.Contains(v[i], fate) {
			wrong = append(wrong, difference{n.probes.trials[i], fate, v[i]})
		}
	}
	return wrong
}

// explain shows the first few destinations that differ, each with the routes
// that cover it and what its first box thinks.
func (n *network) explain(wrong []difference) error {
	var text strings.Builder
	fmt.Fprintf(&text, "%s differs from the full table for %d packets, with the costs %v", n.name, len(wrong), n.now.costs)
	shown := map[string]bool{}
	for _, d := range wrong {
		if shown[d.to.String()] || len(shown) == 2 {
			continue
		}
		shown[d.to.String()] = true
		fmt.Fprintf(&text, "\n\nto %v:", d.to)
		for _, other := range wrong {
			if other.to == d.to {
				fmt.Fprintf(&text, "\n  from %s: %s, want one of %v", other.from, other.got, slices.Compact(slices.Sorted(slices.Values(other.right))))
			}
		}
		for _, r := range n.now.routes {
			if r.family.Prefix(r.prefix).Contains(d.to) {
				fmt.Fprint(&text, "\n  ", r)
			}
		}
		box := strings.NewReplacer("host", "in", "local", "border").Replace(d.from)
		if n.daemons[box] == nil {
			box = d.router
		}
		fmt.Fprintf(&text, "\n  %s says %s", box, strings.Join(strings.Fields(n.daemons[box].Run("lookup", d.to.String())), " "))
	}
	return errors.New(text.String())
}
