package paths

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/check"
	"github.com/asnfwd/asnfwd/internal/health"
)

// The simulated network has three boxes and two route servers, each with the real
// judge, and the boxes with the real monitor and table. Box 0 has no exit, box 1
// has exits 0 and 1, and box 2 has exit 2. One prefix is offered by all three.
var (
	homes      = []int{1, 1, 2}
	thePrefix  = netip.MustParsePrefix("203.0.113.0/24")
	exitOf     = func(e int) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, byte(e + 1)}) }
	routerIDOf = func(b int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(b + 1)}) }
)

type simBox struct {
	off, cutFromServers bool
	// blocked has the boxes to which the core drops this box's packets.
	blocked [3]bool
	judge   *health.Judge
	monitor *Monitor
	// told and offers are from the route servers, and stay while none is heard.
	told   health.Verdict
	offers []int
}

type simServer struct {
	off   bool
	judge *health.Judge
	heard map[int]bool
	age   int
}

type simulation struct {
	ranking         []int
	dead, withdrawn [3]bool
	boxes           [3]simBox
	servers         [2]simServer
	now             time.Time
}

func (s *simulation) restartBox(b int) {
	box, memory := &s.boxes[b], Memory{}
	if box.monitor != nil {
		memory = box.monitor.Memory()
	}
	box.judge, box.monitor, box.told = new(health.Judge), New(options, memory), health.Verdict{}
	box.monitor.random = rand.New(rand.NewPCG(1, 1))
}

func (s *simulation) restartServer(i int) {
	s.servers[i] = simServer{judge: new(health.Judge), heard: map[int]bool{}}
}

func (s *simulation) works(from, e int) bool {
	home := homes[e]
	return !s.dead[e] && !s.boxes[home].off && (from == home || !s.boxes[from].blocked[home])
}

func (s *simulation) ownExits(b int) map[netip.Addr]bool {
	own := map[netip.Addr]bool{}
	for _, e := range s.boxes[b].offers {
		if homes[e] == b {
			own[exitOf(e)] = !s.dead[e]
		}
	}
	return own
}

func (s *simulation) check(b int) {
	box, targets := &s.boxes[b], []Target{}
	for _, e := range box.offers {
		if homes[e] != b {
			targets = append(targets, Target{Exit: exitOf(e), Locator: fib.DefaultRange().Exit(exitOf(e)), Box: routerIDOf(homes[e])})
		}
	}
	box.monitor.SetTargets(targets)
	box.monitor.Send(s.now, func(netip.Addr) (int, bool) { return 0, false }, func(p Probe) {
		e := int(p.Locator.As4()[3]) - 1
		if !s.boxes[homes[e]].off && !box.blocked[homes[e]] {
			answer := check.Answer{Nonce: p.Nonce, Up: !s.dead[e]}
			for other, dead := range s.dead {
				if dead && homes[other] == homes[e] {
					answer.Down = append(answer.Down, check.Tag(fib.DefaultRange().Exit(exitOf(other))))
				}
			}
			box.monitor.Answer(answer, s.now)
		}
	})
	box.monitor.Judge()
	verdicts := map[netip.Addr]health.Path{}
	for _, p := range box.monitor.Paths() {
		verdicts[p.Exit] = p.Verdict
	}
	box.judge.ObserveOwnExits(s.ownExits(b))
	box.judge.ObservePaths(verdicts)
}

func (s *simulation) verdict(server *simServer) health.Verdict {
	for b, box := range s.boxes {
		if box.off || box.cutFromServers {
			server.judge.LoseBox(routerIDOf(b))
			continue
		}
		server.heard[b] = true
		server.judge.HearBox(routerIDOf(b), s.ownExits(b), box.told.Exits)
		server.judge.HearChecks(routerIDOf(b), new(box.judge.Checks()))
	}
	server.age++
	offered := func(exit netip.Addr) bool { return !s.withdrawn[exit.As4()[3]-1] }
	return server.judge.Verdict(health.Routing{Offered: offered, NeedsBox: offered, BoxesMissing: len(server.heard) < len(s.boxes), Overdue: server.age > 5}, s.now)
}

func (s *simulation) run(rounds int) {
	for range rounds {
		s.now = s.now.Add(options.Interval)
		for b := range s.boxes {
			if !s.boxes[b].off {
				s.check(b)
			}
		}
		// A box takes an exit for down if every route server that it hears says so.
		var merged *health.Verdict
		for i := range s.servers {
			if s.servers[i].off {
				continue
			}
			v := s.verdict(&s.servers[i])
			if merged == nil {
				merged = &v
			}
			merged.Down = slices.DeleteFunc(merged.Down, func(e netip.Addr) bool { return !slices.Contains(v.Down, e) })
			maps.Copy(merged.Exits, v.Exits)
		}
		for b := range s.boxes {
			box := &s.boxes[b]
			if merged != nil && !box.off && !box.cutFromServers {
				box.told, box.offers = *merged, slices.DeleteFunc(slices.Clone(s.ranking), func(e int) bool { return s.withdrawn[e] })
			}
		}
	}
}

// choice returns the exit that a box's table picks.
func (s *simulation) choice(b int) int {
	box, table := &s.boxes[b], fib.New(fib.Options{Range: fib.DefaultRange()})
	route, steering := fib.Route{Prefix: thePrefix}, fib.Steering{Down: map[netip.Addr]bool{}, Failed: box.judge.Failed()}
	for _, e := range box.offers {
		route.Offers = append(route.Offers, fib.Offer{Origin: 65200, Exit: exitOf(e)})
	}
	for _, exit := range box.told.Down {
		steering.Down[exit] = true
	}
	table.Apply(route)
	table.Steer(steering)
	entry, _ := table.Lookup(thePrefix.Addr())
	return int(entry.Exit.As4()[3]) - 1
}

// strike makes or mends one fault, or restarts something, and says which.
func (s *simulation) strike(r *rand.Rand) string {
	n, other, server := r.IntN(3), r.IntN(3), r.IntN(2)
	toggle := func(state *bool, what ...any) string {
		*state = !*state
		return fmt.Sprint(append(what, "=", *state)...)
	}
	switch r.IntN(8) {
	case 0:
		return toggle(&s.dead[n], "dead exit ", n)
	case 1:
		return toggle(&s.withdrawn[n], "withdrawn exit ", n)
	case 2:
		s.restartBox(n)
		return toggle(&s.boxes[n].off, "off box ", n)
	case 3:
		return toggle(&s.boxes[n].cutFromServers, "no sessions of box ", n)
	case 4:
		return toggle(&s.boxes[n].blocked[other], "blocked from box ", n, " to ", other)
	case 5:
		off := s.servers[server].off
		s.restartServer(server)
		s.servers[server].off = off
		return toggle(&s.servers[server].off, "off server ", server)
	case 6:
		s.restartBox(n)
		return fmt.Sprint("restart of box ", n)
	}
	s.restartServer(server)
	return fmt.Sprint("restart of server ", server)
}

func TestNoPacketIsLostThatHadAWorkingExit(t *testing.T) {
	for seed := range uint64(1500) {
		r := rand.New(rand.NewPCG(seed, 24))
		s := &simulation{ranking: r.Perm(3)}
		for i := range s.boxes {
			s.restartBox(i)
			s.restartServer(i % 2)
		}
		s.run(4)
		var story []string
		for range 2 {
			for range 2 + r.IntN(2) {
				story = append(story, s.strike(r))
				s.run(r.IntN(6))
			}
			s.run(12)
			for b, box := range s.boxes {
				if !box.off && slices.ContainsFunc(box.offers, func(e int) bool { return s.works(b, e) }) && !s.works(b, s.choice(b)) {
					t.Fatalf("seed %d: after %q, box %d uses exit %d of %v", seed, story, b, s.choice(b), box.offers)
				}
			}
		}

		// Once all is mended, the best exit is in use again.
		s.dead, s.withdrawn = [3]bool{}, [3]bool{}
		for i := range s.boxes {
			s.boxes[i].off, s.boxes[i].cutFromServers, s.boxes[i].blocked, s.servers[i%2].off = false, false, [3]bool{}, false
		}
		s.run(12)
		for b := range s.boxes {
			if s.choice(b) != s.ranking[0] {
				t.Fatalf("seed %d: after %q and its repair, box %d uses exit %d of %v", seed, story, b, s.choice(b), s.ranking)
			}
		}
	}
}
