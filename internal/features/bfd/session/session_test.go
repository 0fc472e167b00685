package session

import (
	"flag"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func init() {
	// Seeded, unless -rapid.seed says otherwise.
	_ = flag.Set("rapid.seed", "5880")
}

var fast = Timers{Interval: 50 * time.Millisecond, Multiplier: 3}

// wire joins two sessions on a simulated clock.
type wire struct {
	t    interface{ Fatalf(string, ...any) }
	now  time.Time
	ends [2]*Session
	// cut says that an end's packets are lost, and sent counts them all the same.
	cut  [2]bool
	sent [2]int
	// left is set for an end that has left the state Up.
	left [2]bool
}

func connect(t interface{ Fatalf(string, ...any) }, a, b Timers) *wire {
	w := &wire{t: t, now: time.Unix(1e9, 0), ends: [2]*Session{New(1, a), New(2, b)}}
	w.run(time.Second)
	w.want(Up, Up)
	return w
}

func (w *wire) run(d time.Duration) {
	for end := w.now.Add(d); ; {
		for w.step(0) || w.step(1) {
			continue
		}
		if !w.now.Before(end) {
			return
		}
		w.now = slices.MinFunc([]time.Time{end, w.ends[0].Next(), w.ends[1].Next()}, time.Time.Compare)
	}
}

func (w *wire) step(from int) bool {
	before := [2]State{w.ends[0].State(), w.ends[1].State()}
	p, send := w.ends[from].Step(w.now)
	if send {
		w.sent[from]++
		if p.Poll && p.Final {
			w.t.Fatalf("a packet has both poll and final: %+v", p)
		}
	}
	if send && !w.cut[from] {
		payload, _ := p.MarshalBinary()
		decoded, err := Decode(payload)
		if err != nil {
			w.t.Fatalf("our own packet %+v is refused: %v", p, err)
		}
		_ = w.ends[1-from].Receive(decoded, w.now) // After a restart, the old discriminator is refused.
	}
	for i, s := range w.ends {
		w.left[i] = w.left[i] || before[i] == Up && s.State() != Up
	}
	return send
}

func (w *wire) want(a, b State) {
	got := [2]State{w.ends[0].State(), w.ends[1].State()}
	if got != [2]State{a, b} {
		w.t.Fatalf("the states are %v, want [%v %v]", got, a, b)
	}
}

func TestSilenceIsDetectedAfterTheMultiplier(t *testing.T) {
	w := connect(t, fast, fast)
	w.cut[1] = true
	w.run(99 * time.Millisecond)
	w.want(Up, Up)
	w.run(51 * time.Millisecond)
	if w.ends[0].State() != Down || !w.left[1] {
		t.Fatalf("after 150 ms the states are %v and %v", w.ends[0].State(), w.ends[1].State())
	}
	w.cut[1] = false
	w.run(time.Second)
	w.want(Up, Up)
}

func TestTheSlowerSideSetsTheRate(t *testing.T) {
	w := connect(t, fast, Timers{Interval: 200 * time.Millisecond, Multiplier: 3})
	w.sent = [2]int{}
	w.run(10 * time.Second)
	for _, sent := range w.sent {
		if sent < 50 || sent > 67 {
			t.Errorf("%d packets in 10 s, want one every 150 to 200 ms", sent)
		}
	}
}

func TestASessionThatIsDownSendsSlowly(t *testing.T) {
	w := connect(t, fast, fast)
	w.cut = [2]bool{true, true}
	w.run(time.Second)
	w.sent = [2]int{}
	w.run(10 * time.Second)
	if w.sent[0] < 10 || w.sent[0] > 14 {
		t.Errorf("%d packets in 10 s, want about one a second", w.sent[0])
	}
}

func TestShutdownShowsOnBothSides(t *testing.T) {
	w := connect(t, fast, fast)
	w.ends[0].Shutdown()
	w.run(time.Millisecond)
	w.want(AdminDown, AdminDown)
	w.cut[0] = true
	w.run(time.Minute)
	w.want(AdminDown, AdminDown)
	w.ends[0], w.cut[0] = New(3, fast), false
	w.run(2 * time.Second)
	w.want(Up, Up)
}

func TestAPauseIsExcused(t *testing.T) {
	w := connect(t, fast, fast)
	w.now = w.now.Add(time.Second)
	w.ends[0].Excuse(time.Second)
	w.ends[1].Excuse(time.Second)
	w.run(time.Second)
	if w.left != [2]bool{} {
		t.Error("the session went down")
	}
}

func TestChangingTimersKeepsTheSessionUp(t *testing.T) {
	timers := rapid.Custom(func(t *rapid.T) Timers {
		return Timers{time.Duration(rapid.IntRange(10, 3000).Draw(t, "ms")) * time.Millisecond, rapid.Uint8Range(1, 5).Draw(t, "multiplier")}
	})
	rapid.Check(t, func(t *rapid.T) {
		w := connect(t, timers.Draw(t, "a"), timers.Draw(t, "b"))
		for range 10 {
			w.ends[rapid.IntRange(0, 1).Draw(t, "end")].SetTimers(timers.Draw(t, "next"))
			w.run(time.Duration(rapid.IntRange(0, 2000).Draw(t, "wait")) * time.Millisecond)
		}
		w.run(10 * time.Second)
		if w.left != [2]bool{} {
			t.Fatalf("the session went down")
		}
	})
}

func TestDecodeRefusesWhatTheRFCDiscards(t *testing.T) {
	p, _ := New(7, fast).Step(time.Time{})
	good, _ := p.MarshalBinary()
	if _, err := Decode(append(slices.Clone(good), 0, 0)); err != nil {
		t.Errorf("a padded packet: %v", err)
	}
	for name, edit := range map[string]func([]byte) []byte{
		"empty":                     func([]byte) []byte { return nil },
		"cut short":                 func(b []byte) []byte { return b[:23] },
		"a length past the end":     func(b []byte) []byte { b[3] = 25; return b },
		"a length below the header": func(b []byte) []byte { b[3] = 20; return b },
		"version 0":                 func(b []byte) []byte { b[0] = 0; return b },
		"authentication":            func(b []byte) []byte { b[1] |= 4; return b },
		"multipoint":                func(b []byte) []byte { b[1] |= 1; return b },
		"multiplier 0":              func(b []byte) []byte { b[2] = 0; return b },
		"no discriminator":          func(b []byte) []byte { b[7] = 0; return b },
		"up, without ours":          func(b []byte) []byte { b[1] |= 0xc0; return b },
	} {
		if _, err := Decode(edit(slices.Clone(good))); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}
