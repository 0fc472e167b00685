package probe

import (
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

func TestProberCountsRoundsAndSparesTheSilent(t *testing.T) {
	talker, silent := kernel.Hop{Link: 1}, kernel.Hop{Link: 2}
	var p Prober
	p.Watch([]kernel.Hop{talker, silent})
	broadcasts := map[kernel.Hop]int{}
	round := func() bool {
		return p.Round(func(hop kernel.Hop, mac [6]byte) {
			if mac == [6]byte{} {
				broadcasts[hop]++
			}
		})
	}
	for range 160 {
		if round() {
			t.Fatal("a verdict changed while nothing did")
		}
		p.Heard(talker, [6]byte{2})
	}
	if broadcasts[talker] != 1 || broadcasts[silent] > 16 {
		t.Errorf("broadcasts: %v", broadcasts)
	}
	var verdicts []bool
	for range missLimit + 1 {
		round()
		verdicts = append(verdicts, p.Dead(talker))
	}
	if slices.Index(verdicts, true) != missLimit || p.Dead(silent) {
		t.Errorf("verdicts %v; the silent one is dead: %v", verdicts, p.Dead(silent))
	}
}
