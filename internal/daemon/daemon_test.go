package daemon

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/internal/control"
)

var (
	addr         = netip.MustParseAddr
	prefix       = netip.MustParsePrefix
	exitA, exitB = addr("192.0.2.1"), addr("192.0.2.2")
)

// site is a route server on loopback with two upstreams. Both offer AS 7's
// 20.0.0.0/16 and 20.1.0.0/16, A by the better path; 30.0.0.0/16 is A's alone.
type site struct {
	halt func()
	*daemon
	t         *testing.T
	text      string
	upstreams [2]*bgp.Announcer
}

func pathVia(exit netip.Addr, p string, asns ...uint32) bgp.Path {
	return bgp.Path{Prefix: prefix(p), NextHop: exit, ASPath: asns}
}

func newSite(t *testing.T) *site {
	t.Parallel()
	dir := t.TempDir()
	s := &site{t: t, daemon: &daemon{path: filepath.Join(dir, "asnfwd.yaml")}}
	s.text = fmt.Sprintf("asn: 65000\nrouter_id: 10.0.0.1\nstate_dir: %s\nroute_server: {}\nbgp:\n  listen: \"off\"\n  neighbors:\n", dir)
	for i, paths := range [][]bgp.Path{
		{pathVia(exitA, "20.0.0.0/16", 7), pathVia(exitA, "20.1.0.0/16", 7), pathVia(exitA, "30.0.0.0/16", 8)},
		{pathVia(exitB, "20.0.0.0/16", 9, 7), pathVia(exitB, "20.1.0.0/16", 9, 7)},
	} {
		free, err := net.Listen("tcp4", fmt.Sprintf("127.0.0.%d:0", 2+i))
		if err != nil {
			t.Fatal(err)
		}
		at := netip.MustParseAddrPort(free.Addr().String())
		free.Close()
		s.upstreams[i], err = bgp.NewAnnouncer(bgp.Options{
			ASN: uint32(65101 + i), RouterID: at.Addr(), Listen: at, Neighbors: []bgp.Neighbor{{Address: addr("127.0.0.1"), ASN: 65000, Passive: true}},
		}, paths...)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(s.upstreams[i].Close)
		s.text += fmt.Sprintf("    - {address: %s, port: %d, asn: %d, role: feed, local_address: 127.0.0.1}\n", at.Addr(), at.Port(), 65101+i)
	}
	s.write(s.text)
	s.boot()
	t.Cleanup(func() { s.halt() })
	return s
}

func (s *site) write(text string) {
	if err := os.WriteFile(s.path, []byte(text), 0o600); err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) boot() {
	var err error
	if s.daemon, err = newDaemon(s.path, nil, s.t.Output()); err != nil {
		s.t.Fatal(err)
	}
	st := s.status()
	if st.Ready || st.Waiting != "starting" {
		s.t.Fatalf("before the start: %+v", st)
	}
	if err := s.start(); err != nil {
		s.t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	d := s.daemon
	running.Go(func() {
		d.loop(ctx, nil)
		_ = d.stop()
	})
	s.halt = func() {
		cancel()
		running.Wait()
	}
	s.until("ready", func() bool { return s.status().Ready })
}

func (s *site) status() control.Status {
	st, err := s.Status(context.Background())
	if err != nil {
		s.t.Fatal(err)
	}
	return st
}

func (s *site) lookup(a string) control.Lookup {
	l, err := s.Lookup(context.Background(), addr(a))
	if err != nil {
		s.t.Fatal(err)
	}
	return l
}

func (s *site) until(what string, ok func() bool) {
	s.t.Helper()
	poll := time.NewTicker(5 * time.Millisecond)
	defer poll.Stop()
	for deadline := time.Now().Add(30 * time.Second); !ok(); <-poll.C {
		if time.Now().After(deadline) {
			s.t.Fatalf("never saw %s: %+v", what, s.status())
		}
	}
}

func (s *site) leavesBy(a string, exit netip.Addr) {
	s.t.Helper()
	s.until(fmt.Sprint(a, " by ", exit), func() bool { l := s.lookup(a); return l.Exit != nil && *l.Exit == exit })
}

// steer expects an error that contains refusal, or none if that is empty.
func (s *site) steer(req control.SteerRequest, refusal string) control.SteerResult {
	s.t.Helper()
	result, err := s.Steer(context.Background(), req)
	if (err == nil) != (refusal == "") || err != nil && !strings.Contains(err.Error(), refusal) {
		s.t.Fatalf("%+v: got %v, want %q", req, err, refusal)
	}
	return result
}

func TestLookupExplainsItself(t *testing.T) {
	s := newSite(t)
	l := s.lookup("20.0.0.1")
	if *l.Locator != addr("11.0.0.7") || *l.Backup != exitB || l.Path != "65101 7" || l.Rule != "origin_locator" {
		t.Errorf("%+v", l)
	}
	l = s.lookup("40.0.0.1")
	if l.Prefix != nil || l.Origin != nil || l.Exit != nil || l.Locator != nil || l.Rule != "no_route" {
		t.Errorf("%+v", l)
	}
	for locator, want := range map[string]string{"11.0.0.7": "AS 7, and leads to exit 192.0.2.1", "11.128.2.1": "locator of exit 192.0.2.1"} {
		l := s.lookup(locator)
		if !strings.Contains(l.Reason, want) {
			t.Errorf("%+v", l)
		}
	}
	s.upstreams[1].Announce(pathVia(exitB, "40.0.0.0/16", 7))
	s.leavesBy("40.0.0.1", exitB)
	l = s.lookup("40.0.0.1")
	if *l.Locator != addr("11.128.2.2") || !strings.Contains(l.Reason, "AS 7 leads to another exit") {
		t.Errorf("%+v", l)
	}
	st := s.status()
	if st.Prefixes != 4 || st.CoreRoutes != 4 || st.Exits != 2 || len(st.Warnings) != 0 {
		t.Errorf("%+v", st)
	}
}

func TestDrainIsRefusedTriedForcedStoredAndEnded(t *testing.T) {
	s := newSite(t)
	s.steer(control.SteerRequest{Action: "drain", Exit: addr("192.0.2.99")}, "not an exit")
	s.steer(control.SteerRequest{Action: "undrain", Exit: exitA}, "has no drain")
	s.steer(control.SteerRequest{Action: "drain", Exit: exitA}, "1 prefix has no other exit than 192.0.2.1, such as 30.0.0.0/16")
	r := s.steer(control.SteerRequest{Action: "drain", Exit: exitA, DryRun: true}, "")
	if len(r.Moves) != 1 || r.Moves[0].Prefixes != 2 || r.Moves[0].To != exitB || r.Staying != 1 || *s.lookup("20.0.0.1").Exit != exitA {
		t.Fatalf("the dry run gave %+v", r)
	}
	s.steer(control.SteerRequest{Action: "drain", Exit: exitA, Force: true}, "")
	s.steer(control.SteerRequest{Action: "drain", Exit: exitB}, "2 prefixes have no other exit")

	s.halt()
	s.boot()
	l := s.lookup("20.0.0.1")
	if *l.Exit != exitB || l.Rule != "origin_locator" || *s.lookup("30.0.0.1").Exit != exitA {
		t.Fatalf("after a restart: %+v", l)
	}
	s.steer(control.SteerRequest{Action: "undrain", Exit: exitA}, "")
	s.leavesBy("20.0.0.1", exitA)

	s.steer(control.SteerRequest{Action: "drain", Exit: exitA, Force: true, At: time.Now().Add(time.Hour)}, "")
	got := s.status().Steering
	if len(got) != 1 || got[0].State != "scheduled" || *s.lookup("20.0.0.1").Exit != exitA {
		t.Fatalf("scheduled: %+v", got)
	}
	s.steer(control.SteerRequest{Action: "drain", Exit: exitA, Force: true, At: time.Now().Add(200 * time.Millisecond), For: 2 * time.Second}, "")
	s.leavesBy("20.0.0.1", exitB)
	s.until("the drain's end", func() bool { return len(s.status().Steering) == 1 })
	s.leavesBy("20.0.0.1", exitA)
}

func TestWhatIsScheduledOutlivesOtherCommands(t *testing.T) {
	s := newSite(t)
	want := func(states string) {
		t.Helper()
		var got []string
		for _, r := range s.status().Steering {
			got = append(got, r.State)
		}
		if strings.Join(got, " ") != states {
			t.Fatalf("got %v, want %s", got, states)
		}
	}
	tonight, tomorrow := time.Now().Add(time.Hour), time.Now().Add(24*time.Hour)
	for _, at := range []time.Time{tomorrow, {}, tonight, tonight, {}} {
		s.steer(control.SteerRequest{Action: "drain", Exit: exitA, Force: true, At: at, For: time.Hour}, "")
	}
	s.halt()
	s.boot()
	want("active scheduled scheduled")
	undrain := control.SteerRequest{Action: "undrain", Exit: exitA}
	s.steer(undrain, "")
	want("scheduled scheduled")
	s.leavesBy("20.0.0.1", exitA)
	r := s.steer(undrain, "")
	if !r.Rule.From.Equal(tonight) {
		t.Errorf("cancelled %+v", r.Rule)
	}
	want("scheduled")

	s.steer(control.SteerRequest{Action: "pin", Origin: 7, Exit: exitA}, "")
	s.steer(control.SteerRequest{Action: "pin", Origin: 7, Exit: exitB, At: time.Now().Add(200 * time.Millisecond)}, "")
	s.leavesBy("20.0.0.1", exitB)
}

func TestAPinNeedsARouteAndIsSuspendedWithoutIt(t *testing.T) {
	s := newSite(t)
	s.steer(control.SteerRequest{Action: "pin", Prefix: prefix("30.0.0.0/16"), Exit: exitB}, "offers no route to 30.0.0.0/16")
	s.steer(control.SteerRequest{Action: "pin", Prefix: prefix("20.0.1.0/24"), Exit: exitB}, "pin 20.0.0.0/16, which covers it")
	s.steer(control.SteerRequest{Action: "pin", Origin: 8, Exit: exitB}, "no route to any prefix of AS 8")
	s.steer(control.SteerRequest{Action: "pin", Prefix: prefix("20.0.0.0/16"), Exit: exitB}, "")
	s.leavesBy("20.0.0.1", exitB)
	s.leavesBy("20.1.0.1", exitA)

	s.upstreams[1].Withdraw(prefix("20.0.0.0/16"))
	s.leavesBy("20.0.0.1", exitA)
	got := s.status().Steering[0].State
	if got != "suspended" {
		t.Errorf("the pin is %s", got)
	}
	s.upstreams[1].Announce(pathVia(exitB, "20.0.0.0/16", 9, 7))
	s.leavesBy("20.0.0.1", exitB)
	s.steer(control.SteerRequest{Action: "unpin", Prefix: prefix("20.0.0.0/16")}, "")
	s.leavesBy("20.0.0.1", exitA)
	s.steer(control.SteerRequest{Action: "pin", Origin: 7, Exit: exitB}, "")
	s.leavesBy("20.1.0.1", exitB)
}

func TestAReloadIsWholeOrNotAtAll(t *testing.T) {
	s := newSite(t)
	exitsOnly := strings.Replace(s.text, "{}", "{locators: exit}", 1)
	for text, want := range map[string]string{exitsOnly + "locator_prefix: 12.0.0.0/8\n": "locator_prefix needs a restart", exitsOnly + "boks: 1\n": "boks"} {
		s.write(text)
		_ = s.do(context.Background(), s.reload)
		st := s.status()
		if st.CoreRoutes != 4 || !strings.Contains(fmt.Sprint(st.Warnings), want) {
			t.Errorf("want %q: %+v", want, st)
		}
	}
	s.write(exitsOnly)
	_ = s.do(context.Background(), s.reload)
	st := s.status()
	if st.CoreRoutes != 2 || len(st.Warnings) != 0 || st.Reloads != 1 || st.FailedReloads != 2 || st.Neighbors[0].Sessions != 1 {
		t.Errorf("%+v", st)
	}
}
