//go:build bench

package bench

import (
	"fmt"
	"testing"

	"github.com/asnfwd/asnfwd/translate"
	"github.com/asnfwd/asnfwd/xdp"
)

// Both sides run on one rig, so that they differ in nothing but the rate.
func TestSampling(t *testing.T) {
	const off, on, rate = "off", "1 in 4,096", 4096
	routes := rigRoutes(t)
	box, packets := xdpRig(t, boxChanges(t, routes), translate.Edge), spreadPackets(routes)
	at := func(name string, rate uint32, wanted int) contender {
		measure := box.contender(name, packets).run
		return contender{name, func() []float64 {
			if err := box.program.SetSampleRate(rate); err != nil {
				t.Fatal(err)
			}
			figures, samples := measure(), 0
			_, err := box.program.ReadSamples(func(xdp.Sample) { samples++ })
			if err != nil || samples < wanted/2 || samples > wanted*2 {
				t.Errorf("%s: %d samples instead of about %d: %v", name, samples, wanted, err)
			}
			return figures
		}}
	}
	m := compare(fmt.Sprintf("Sampling on XDP: 64-byte frames to addresses all over %d prefixes", len(routes)), rigUnits, 3*rigRounds,
		at(off, 0, 0), at(on, rate, rigPackets/rate))
	atMost("cost per packet, sampling to not", m[on][1]/m[off][1], 1.03)
}
