package bgp_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/fib"
)

// owner is a handler that calls the speaker back, as handlers may.
type owner struct {
	speaker *bgp.Speaker
	told    chan string
}

func (o *owner) Route(r fib.Route) {
	best, _ := o.speaker.Best(r.Prefix, netip.Addr{})
	o.speaker.TellCore(fib.LocatorRoute{Locator: netip.MustParseAddr("11.0.0.7"), Exit: best.NextHop}, time.Time{})
	o.told <- fmt.Sprintf("%v %d %q %v", r.Prefix, len(r.Offers), best.Path, best.Communities)
}

func (*owner) Locator(fib.LocatorRoute, []uint32) {}
func (*owner) Note(netip.Addr, []byte)            {}
func (*owner) Tick(time.Time)                     {}
func (*owner) Flush()                             {}

func TestASpeakerTakesWhatAnAnnouncerGives(t *testing.T) {
	free, err := net.Listen("tcp4", "127.0.0.77:0")
	if err != nil {
		t.Fatal(err)
	}
	at, from := netip.MustParseAddrPort(free.Addr().String()), netip.MustParseAddr("127.0.0.78")
	free.Close()
	o := &owner{told: make(chan string, 8)}
	o.speaker, err = bgp.NewSpeaker(bgp.Options{ASN: 65000, RouterID: at.Addr(), Listen: at, Neighbors: []bgp.Neighbor{{Address: from, ASN: 65200, Feed: true, Passive: true}}},
		bgp.Routing{RouteServer: true, Range: fib.DefaultRange(), Handler: o})
	if err != nil {
		t.Fatal(err)
	}
	o.speaker.Start()
	defer o.speaker.Close(false)
	prefix := netip.MustParsePrefix("20.0.0.0/8")
	a, err := bgp.NewAnnouncer(bgp.Options{ASN: 65200, RouterID: from, Neighbors: []bgp.Neighbor{{Address: at.Addr(), Port: at.Port(), LocalAddress: from, ASN: 65000}}},
		bgp.Path{Prefix: prefix, ASPath: []uint32{7}, Communities: []uint32{0xffffff01, 1<<16 | 2}})
	if err != nil {
		t.Fatal(err)
	}
	defer a.Close()
	expect := func(want string) {
		t.Helper()
		select {
		case got := <-o.told:
			if got != want {
				t.Errorf("got %s, want %s", got, want)
			}
		case <-time.After(30 * time.Second):
			t.Fatalf("never got %s: %+v", want, a.Neighbors())
		}
	}
	expect(`20.0.0.0/8 1 "65200 7" [no-export 1:2]`)
	var listed []netip.Prefix
	err = o.speaker.Routes(t.Context(), from, false, netip.Prefix{}, func(r bgp.Route) error {
		listed = append(listed, r.Prefix)
		return nil
	})
	n := a.Neighbors()[0]
	if err != nil || len(listed) != 1 || n.Sent != 1 {
		t.Errorf("listed %v, %v; the announcer says %+v", listed, err, n)
	}
	a.Withdraw(prefix)
	expect(`20.0.0.0/8 0 "" []`)
	o.speaker.Close(false)
	if err := o.speaker.Do(t.Context(), func() {}); !errors.Is(err, bgp.ErrClosed) {
		t.Errorf("after Close: %v", err)
	}
}
