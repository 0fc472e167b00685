package paths

import (
	"hash/fnv"
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/check"
)

// staysUp wants every path to be up after each of many rounds.
func (c *core) staysUp(rounds int) {
	c.t.Helper()
	for range rounds {
		c.run(1)
		c.want(len(c.targets), 0, 0)
	}
}

// member returns which of two equal-cost routes a probe takes.
func member(p Probe) uint32 {
	hash := fnv.New32()
	hash.Write(append(p.Locator.AsSlice(), byte(p.Flow), 0))
	return hash.Sum32() >> 12 % 2
}

func TestABrokenMemberTakesNoneOfManyExitsDown(t *testing.T) {
	c := newCore(t, 1, 24, Memory{})
	c.run(1)
	c.drop = func(p Probe) bool { return member(p) == 0 }
	c.staysUp(500)
}

func TestACoreThatBeginsToRefuseOtherSourcesIsNoFailure(t *testing.T) {
	c := newCore(t, 1, 1, Memory{})
	c.run(5)
	c.drop = func(p Probe) bool { return p.Flow != 0 }
	c.staysUp(20)
}

func TestAnswersInOneFamilySayNothingOfTheOther(t *testing.T) {
	c := newCore(t, 1, 1, Memory{})
	c.targets = append(c.targets, Target{Exit: netip.MustParseAddr("2001:db8::1"), Locator: netip.MustParseAddr("fd00::1"), Box: c.targets[0].Box})
	c.SetTargets(c.targets)
	c.drop = func(p Probe) bool { return p.Locator.Is6() }
	c.run(20)
	c.want(1, 0, 1)
}

func TestARestartTakesNoLongPathDown(t *testing.T) {
	c := newCore(t, 1, 1, Memory{Answered: []netip.Addr{netip.MustParseAddr("10.0.0.0")}})
	c.delay = 5
	for range c.delay {
		c.run(1)
		c.want(0, 0, 1)
	}
	c.staysUp(20)
}

func TestABoxWithNoAddressForAnswersBlamesNoPath(t *testing.T) {
	c := newCore(t, 1, 1, Memory{})
	c.run(1)
	for range 20 {
		c.Send(c.now, func(netip.Addr) (int, bool) { return 9000, true }, func(Probe) { t.Error("a check was sent") })
		c.Judge()
	}
	c.want(0, 0, 1)
	c.staysUp(3)
}

// Exit 0 is behind one box. Exit 1 is behind that box, which has lost it, and
// behind a second. The core spreads the checks for exit 1 over both.
func TestAnExitBehindTwoBoxesIsUpWhileEitherHasIt(t *testing.T) {
	c := newCore(t, 1, 2, Memory{})
	c.targets[1].Shared = true
	c.SetTargets(c.targets)
	shared, secondHasIt := c.targets[1].Locator, true
	round := func() {
		c.Send(c.now, jumbo, func(p Probe) {
			a := check.Answer{Nonce: p.Nonce, Up: p.Locator != shared, Down: []uint32{check.Tag(shared)}}
			if p.Locator == shared && member(p) == 1 && secondHasIt {
				a.Up, a.Down = true, nil
			}
			c.Answer(a, c.now.Add(time.Millisecond))
		})
		c.Judge()
	}
	for range 200 {
		round()
		c.want(2, 0, 0)
	}
	secondHasIt = false
	for range options.Multiplier {
		round()
	}
	c.want(1, 1, 0)
}
