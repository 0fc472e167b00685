package xdp

import (
	"bytes"
	"fmt"
	"math"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/translate"
)

// eachSamplingHook gives a test a box that translates 203.0.113.0/24 and discards 192.0.2.0/24.
func eachSamplingHook(t *testing.T, test func(*testing.T, *twin)) {
	for name, hook := range map[string]Hook{"xdp": Driver, "tc": TC} {
		t.Run(name, func(t *testing.T) {
			eachFamily(t, func(t *testing.T, w *twin) {
				w.ports["edge"].Hook, w.ports["core"].Hook = hook, hook
				w.setPorts()
				w.route("203.0.113.0/24", 1, fib.Target{OriginLocator: originLocator})
				w.route("192.0.2.0/24", 2, fib.Target{Discard: true})
				test(t, w)
			})
		})
	}
}

func (w *twin) datagram(to string, size int) []byte {
	return sample.Datagram(w.family.Addr(addr(to)), size).Bytes()
}

// sampled sends frames to a port, over and over, and returns the samples.
func (w *twin) sampled(port string, rounds int, frames ...[]byte) (samples []Sample) {
	w.node.Must(func() error {
		for i := range rounds * len(frames) {
			if _, _, _, err := w.run(port, frames[i%len(frames)]); err != nil {
				return err
			}
		}
		lost, err := w.ReadSamples(func(s Sample) {
			s.Frame = bytes.Clone(s.Frame)
			samples = append(samples, s)
		})
		if lost != 0 {
			return fmt.Errorf("%d samples were lost", lost)
		}
		return err
	})
	return samples
}

func (w *twin) sampleAt(rate uint32) {
	w.node.Must(func() error { return w.SetSampleRate(rate) })
}

func TestASampleHasThePlainFrameAndItsFate(t *testing.T) {
	eachSamplingHook(t, func(t *testing.T, w *twin) {
		w.sampleAt(1)
		edge, core := w.ports["edge"].Index, w.ports["core"].Index
		for _, c := range []struct {
			to        string
			size, out int
			counter   translate.Counter
		}{
			{"203.0.113.1", 1000, core, translate.Translated},
			{"203.0.113.1", 70, core, translate.Translated},
			{"20.1.0.1", 200, edge, translate.Plain},
			{"192.0.2.1", 200, 0, translate.DropDiscard},
		} {
			frame := w.frame("edge", w.datagram(c.to, c.size))
			want := Sample{Frame: frame[:min(len(frame), 128)], Length: len(frame), Segments: 1, Picked: 1, Rate: 1, In: edge, Out: c.out, Counter: c.counter}
			got := w.sampled("edge", 3, frame)
			for _, s := range got {
				segmented := w.ports["edge"].Hook == TC && [12]byte(s.Frame) == [12]byte{}
				if segmented {
					copy(s.Frame, frame[:12])
				}
			}
			if fmt.Sprint(got) != fmt.Sprint([]Sample{want, want, want}) {
				t.Errorf("to %s: got %v, want three of %v", c.to, got, want)
			}
		}

		plain := w.datagram("203.0.113.1", 200)
		expiring := bytes.Clone(plain)
		translate.AddTTL(expiring, -255)
		if len(w.sampled("edge", 3, w.frame("edge", expiring))) != 0 {
			t.Error("a punted packet was sampled")
		}
		if len(w.sampled("core", 3, w.frame("core", w.datagram("20.1.0.1", 200)))) != 0 {
			t.Error("a packet from the core was sampled")
		}
		w.sampleAt(0)
		if len(w.sampled("edge", 3, w.frame("edge", plain))) != 0 {
			t.Error("a packet was sampled while sampling was off")
		}
	})
}

// The traffic repeats with a period equal to the rate, and its packets leave the
// fast path at different points, or not at all.
func TestEveryPacketHasTheSameChanceToBeSampled(t *testing.T) {
	const rate, rounds = 4, 8000
	eachSamplingHook(t, func(t *testing.T, w *twin) {
		w.sampleAt(rate)
		frames := [][]byte{
			w.frame("edge", w.datagram("203.0.113.1", 100)),
			w.frame("edge", w.datagram("192.0.2.1", 101)),
			append(w.frame("edge", w.datagram("203.0.113.1", 100)), 0, 0),
			w.frame("edge", w.datagram("20.1.0.1", 103)),
		}
		byLength := map[int]float64{}
		for _, s := range w.sampled("edge", rounds, frames...) {
			byLength[s.Length] += rate
		}
		for i, frame := range frames {
			// 12% is six standard deviations.
			if math.Abs(byLength[len(frame)]/rounds-1) > 0.12 {
				t.Errorf("the samples of frame %d stand for %v packets, and %d were sent", i, byLength[len(frame)], rounds)
			}
		}
	})
}
