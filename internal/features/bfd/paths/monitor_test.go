package paths

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/check"
	"github.com/asnfwd/asnfwd/internal/health"
)

var options = Options{Interval: 50 * time.Millisecond, Multiplier: 3}

// core answers a monitor's probes, but for those that drop says to lose.
type core struct {
	*Monitor
	t       *testing.T
	targets []Target
	drop    func(Probe) bool
	// down has the locators of the exits that their boxes know to be down.
	down map[netip.Addr]bool
	// delay is the number of rounds that an answer takes.
	delay    int
	inFlight [][]Probe
	now      time.Time
	sent     int
}

func newCore(t *testing.T, boxes, exitsEach int, memory Memory) *core {
	c := &core{Monitor: New(options, memory), t: t, down: map[netip.Addr]bool{}, drop: func(Probe) bool { return false }}
	for box := range byte(boxes) {
		for exit := range byte(exitsEach) {
			c.targets = append(c.targets, Target{
				Exit: netip.AddrFrom4([4]byte{192, 0, box, exit}), Locator: netip.AddrFrom4([4]byte{11, 128, box, exit}),
				Box: netip.AddrFrom4([4]byte{10, 0, 0, box}),
			})
		}
	}
	c.random = rand.New(rand.NewPCG(1, 1))
	c.SetTargets(c.targets)
	return c
}

func jumbo(netip.Addr) (int, bool) { return 9000, false }

func boxOf(locator netip.Addr) byte { return locator.As4()[2] }

func (c *core) run(rounds int) {
	for range rounds {
		c.now, c.sent = c.now.Add(options.Interval), 0
		var passed []Probe
		c.Send(c.now, jumbo, func(p Probe) {
			c.sent++
			if !c.drop(p) {
				passed = append(passed, p)
			}
		})
		for c.inFlight = append(c.inFlight, passed); len(c.inFlight) > c.delay; c.inFlight = c.inFlight[1:] {
			for _, p := range c.inFlight[0] {
				a := check.Answer{Nonce: p.Nonce, Up: !c.down[p.Locator]}
				for locator := range c.down {
					if boxOf(locator) == boxOf(p.Locator) {
						a.Down = append(a.Down, check.Tag(locator))
					}
				}
				c.Answer(a, c.now.Add(time.Millisecond))
			}
		}
		c.Judge()
	}
}

func (c *core) path(i int) Path {
	for _, p := range c.Paths() {
		if p.Exit == c.targets[i].Exit {
			return p
		}
	}
	return Path{}
}

// want compares the number of paths with each verdict.
func (c *core) want(up, down, unchecked int) {
	c.t.Helper()
	got := map[health.Path]int{}
	for _, p := range c.Paths() {
		got[p.Verdict]++
	}
	if got[health.PathUp] != up || got[health.PathDown] != down || got[health.PathUnchecked] != unchecked {
		c.t.Fatalf("got %v, want %d up, %d down and %d unchecked", got, up, down, unchecked)
	}
}

func TestADeadBoxIsFoundInThreeRoundsAtAnySize(t *testing.T) {
	for _, size := range [][2]int{{2, 2}, {200, 20}} {
		boxes, each := size[0], size[1]
		c := newCore(t, boxes, each, Memory{})
		c.run(30)
		c.want(boxes*each, 0, 0)
		if c.sent > max(boxes, checksPerRound)+2*checksPerRound {
			t.Errorf("%d probes in a round, for %d boxes", c.sent, boxes)
		}
		c.drop = func(p Probe) bool { return boxOf(p.Locator) == 1 }
		c.run(2)
		c.want(boxes*each, 0, 0)
		c.run(1)
		c.want((boxes-1)*each, each, 0)
		c.drop = func(Probe) bool { return false }
		c.run(each + 3)
		c.want(boxes*each, 0, 0)
	}
}

func TestOneLocatorFailsAlone(t *testing.T) {
	c := newCore(t, 40, 10, Memory{})
	c.run(1)
	c.drop = func(p Probe) bool { return p.Locator == c.targets[3].Locator }
	for range 13 {
		c.run(1)
		if c.path(4).Verdict != health.PathUp {
			t.Fatal("its neighbor went down with it")
		}
	}
	c.want(399, 1, 0)
}

func TestAnAnswerTellsOfAllItsBoxsExits(t *testing.T) {
	c := newCore(t, 40, 10, Memory{})
	c.down[c.targets[7].Locator] = true
	c.run(1)
	c.want(399, 1, 0)
	clear(c.down)
	c.run(1)
	c.want(400, 0, 0)
}

func TestABrokenMemberOfAGroupShowsAsLoss(t *testing.T) {
	for broken := range uint16(2) {
		c := newCore(t, 1, 1, Memory{})
		c.run(1)
		c.drop = func(p Probe) bool { return p.Flow%2 == broken }
		for range 200 {
			c.run(1)
			c.want(1, 0, 0)
		}
		loss := c.path(0).Loss
		if loss < 0.15 || loss > 0.85 {
			t.Errorf("the loss is %v, want about a half", loss)
		}
	}
}

func TestChecksSentBeforeTheCoreHadTheLocatorsAreNoLoss(t *testing.T) {
	for _, rounds := range []int{3, 30} {
		c := newCore(t, 1, 1, Memory{})
		c.drop = func(Probe) bool { return true }
		c.run(rounds)
		c.drop = func(Probe) bool { return false }
		c.run(25)
		p := c.path(0)
		if p.Verdict != health.PathUp || p.Loss != 0 {
			t.Errorf("after %d rounds without a route, the path is %+v", rounds, p)
		}
	}
}

func TestACoreThatRefusesOtherSourcesShowsNoLoss(t *testing.T) {
	c := newCore(t, 1, 1, Memory{})
	c.drop = func(p Probe) bool { return p.Flow != 0 }
	c.run(100)
	c.want(1, 0, 0)
	loss := c.path(0).Loss
	if loss != 0 {
		t.Errorf("the loss is %v", loss)
	}
}

func TestCongestionIsNoFailureAndNoMTU(t *testing.T) {
	c, random := newCore(t, 2, 1, Memory{}), rand.New(rand.NewPCG(1, 2))
	c.run(1)
	c.drop = func(Probe) bool { return random.IntN(3) == 0 }
	for range 3000 {
		c.run(1)
		c.want(2, 0, 0)
		p := c.path(0)
		if p.Narrow {
			t.Fatalf("the MTU fell to %d", p.MTU)
		}
	}
}

func TestALongPathStaysUp(t *testing.T) {
	c := newCore(t, 40, 10, Memory{})
	c.delay = 6
	c.run(30)
	for range 100 {
		c.run(1)
		c.want(400, 0, 0)
	}
}

func TestSilenceFromTheStart(t *testing.T) {
	c := newCore(t, 2, 1, Memory{})
	c.drop = func(Probe) bool { return true }
	c.run(10)
	c.want(0, 0, 2)
	if !c.path(0).NeverAnswered {
		t.Error("nothing says that the checks fail")
	}
	// One answer shows that answers can reach this box.
	c.drop = func(p Probe) bool { return boxOf(p.Locator) == 1 }
	c.run(3)
	c.want(1, 1, 0)

	restarted := newCore(t, 2, 1, c.Memory())
	restarted.drop = func(Probe) bool { return true }
	restarted.Judge()
	restarted.want(0, 1, 1)
	restarted.run(3 + int(assumedRTT/options.Interval))
	restarted.want(0, 2, 0)
}

func TestAFlapOfTheFeedKeepsAnExitDown(t *testing.T) {
	c := newCore(t, 2, 1, Memory{})
	c.run(1)
	c.drop = func(p Probe) bool { return boxOf(p.Locator) == 1 }
	c.run(3)
	c.SetTargets(c.targets[:1])
	c.run(3)
	c.SetTargets(c.targets)
	c.Judge()
	c.want(1, 1, 0)
}

func TestAnAnswerMustHaveANonceOfOurs(t *testing.T) {
	c := newCore(t, 1, 1, Memory{})
	var nonce uint64
	c.Send(c.now, jumbo, func(p Probe) { nonce = p.Nonce })
	got := fmt.Sprint(c.Answer(check.Answer{Nonce: nonce + 1}, c.now), c.Answer(check.Answer{Nonce: nonce}, c.now), c.Answer(check.Answer{Nonce: nonce}, c.now))
	if got != "false true false" {
		t.Errorf("a guess, the answer and its replay were taken: %s", got)
	}
}

func TestEachPathHasItsOwnMTU(t *testing.T) {
	c := newCore(t, 2, 2, Memory{})
	for _, mtu := range []int{1500, 1499, 4470, 1280, 9000} {
		c.drop = func(p Probe) bool { return boxOf(p.Locator) == 0 && p.Size > mtu }
		c.run(100)
		got := [3]int{c.path(0).MTU, c.path(1).MTU, c.path(2).MTU}
		if got != [3]int{mtu, mtu, 9000} {
			t.Errorf("with a link of %d, the MTUs are %v", mtu, got)
		}
		c.want(4, 0, 0)
	}
}

func TestANarrowMemberOfAGroupSetsTheMTU(t *testing.T) {
	c := newCore(t, 1, 1, Memory{})
	c.drop = func(p Probe) bool { return p.Flow%2 == 1 && p.Size > 1500 }
	c.run(2000)
	for range 500 {
		c.run(1)
		if c.path(0).MTU != 1500 {
			t.Fatalf("the MTU is %d", c.path(0).MTU)
		}
	}
}
