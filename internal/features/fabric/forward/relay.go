package forward

import (
	"cmp"
	"sync/atomic"

	"github.com/asnfwd/asnfwd/internal/features/fabric/ether"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
)

// Relay sends each labelled frame out of the port that its label names.
type Relay struct {
	plane
	key     atomic.Uint32
	objects relayObjects
}

// NewRelay starts a relay without ports. With xdp it also loads the program.
func NewRelay(xdp bool) (*Relay, error) {
	r, err := newRelay(xdp)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(r.serve(label.TypeKey, 0, r.relay), r.serve(label.TypeStack, 0, r.relay)); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func newRelay(xdp bool) (*Relay, error) {
	r := &Relay{}
	r.ports.Store(new([]Port))
	if xdp {
		if err := load(func() error { return loadRelayObjects(&r.objects, nil) }); err != nil {
			return nil, err
		}
		r.xdp = &program{&r.objects, r.objects.AsnfwdRelay, r.objects.Tallies, r.objects.Ports}
	}
	return r, nil
}

// SetKey gives the relay its key.
func (r *Relay) SetKey(key uint32) error {
	r.key.Store(key)
	if r.xdp == nil {
		return nil
	}
	return r.objects.Key.Put(uint32(0), key)
}

func (r *Relay) relay(from int, buf []byte) ([]byte, int) {
	if !r.isPort(from) {
		return r.drop(dropFromEdge)
	}
	frame, port, fault := label.Relay(buf[ether.Headroom:], r.key.Load())
	if fault != label.None {
		return r.drop(faultCounters[fault])
	}
	return r.send(frame, port, relayed)
}
