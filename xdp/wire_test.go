package xdp

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/translate"
)

// fork is a box with two ways into the core. Both routers own the locators.
//
//	host -- edge  box  core1 -- r1
//	                   core2 -- r2
type fork struct {
	*lab.Lab
	*box
	host, r1, r2 *lab.Capture
	sent         uint16
}

func newFork(t *testing.T, mtu int) *fork {
	l := lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("box edge 198.51.100.254/24", "host eth0 198.51.100.1/24").WithMTU(mtu),
			lab.Cable("box core1 10.0.1.1/24", "r1 eth0 10.0.1.2/24").WithMTU(mtu),
			lab.Cable("box core2 10.0.2.1/24", "r2 eth0 10.0.2.2/24").WithMTU(mtu),
		},
		Routes:   map[string][]string{"box": {"11.0.0.0/8 via 10.0.1.2"}},
		Internet: []string{"r1", "r2"},
		Inside:   []string{"10.0.0.0/8", "198.51.100.0/24"},
	})
	f := &fork{Lab: l, host: l.Node("host").Capture("eth0"), r1: l.Node("r1").Capture("eth0"), r2: l.Node("r2").Capture("eth0")}
	f.Node("box").IP("neighbor add 10.0.1.2 dev core1 lladdr "+linkOf(l.Node("r1"), "eth0").HardwareAddr.String(),
		"neighbor add 10.0.2.2 dev core2 lladdr "+linkOf(l.Node("r2"), "eth0").HardwareAddr.String())
	f.start(t, usual)
	f.route("203.0.113.0/24", 1, fib.Target{OriginLocator: originLocator})
	return f
}

func (f *fork) start(t *testing.T, s Settings) {
	f.box = newBox(t, f.Node("box"), s, "edge", "core1", "core2")
}

// cross sends one packet, and returns the router that got it and the frame.
func (f *fork) cross(p sample.Packet) (router string, frame lab.Frame) {
	f.sent++
	p.ID = f.sent
	packet := p.Bytes()
	f.host.Send(slices.Concat([]byte(f.ports["edge"].MAC), []byte{2, 0, 0, 0, 0, 9, 8, 0}, packet))
	f.Wait("a packet to cross the box", func() error {
		for name, capture := range map[string]*lab.Capture{"r1": f.r1, "r2": f.r2} {
			for _, got := range capture.Frames() {
				ip := got.IP()
				if ip != nil && !got.Outgoing && bytes.Equal(ip[4:6], packet[4:6]) {
					router, frame = name, got
					return nil
				}
			}
		}
		return errors.New("neither router got it")
	})
	return router, frame
}

func (f *fork) wantLocator(t *testing.T, want netip.Addr) {
	t.Helper()
	_, frame := f.cross(sample.Datagram(sample.Server, 60))
	if frame.Destination() != want {
		t.Fatalf("the packet went to %v, want %v", frame.Destination(), want)
	}
}

func TestProgramFollowsTheKernel(t *testing.T) {
	f := newFork(t, 1500)
	small := sample.Datagram(sample.Server, 60)
	f.wantLocator(t, originLocator)
	packets, size := f.Table().Traffic(1)
	if packets != 1 || size != 60 {
		t.Errorf("counted %d packets of %d bytes", packets, size)
	}

	f.node.IP("route add 11.0.254.176/32 via 10.0.2.2")
	f.Wait("a new route to be used", func() error {
		router, _ := f.cross(small)
		return lab.Equal(router, "r2")
	})
	f.node.IP("neighbor replace 10.0.2.2 dev core2 lladdr 02:00:00:00:00:77")
	f.Wait("a new MAC address to be used", func() error {
		_, frame := f.cross(small)
		return lab.Equal(fmt.Sprintf("%x", frame.Data[:6]), "020000000077")
	})
}

func TestFlowsSpreadOverEqualRoutesAndStay(t *testing.T) {
	f := newFork(t, 1500)
	f.node.IP("route replace 11.0.0.0/8 nexthop via 10.0.1.2 nexthop via 10.0.2.2")
	for _, oneRoute := range []bool{false, true} {
		s := usual
		s.OneRoute = oneRoute
		f.node.Must(func() error { return f.Configure(s) })
		path, load := map[netip.Addr]string{}, map[string]int{}
		for i := range 128 {
			to := netip.AddrFrom4([4]byte{203, 0, 113, byte(i % 64)})
			router, _ := f.cross(sample.Datagram(to, 60+i))
			if before, ok := path[to]; ok && before != router {
				t.Fatalf("the flow to %v moved from %s to %s", to, before, router)
			}
			path[to] = router
			load[router]++
		}
		if min(load["r1"], load["r2"]) < 16 {
			t.Errorf("packets by router: %v", load)
		}
	}
}

func TestJumboFrames(t *testing.T) {
	need.Linux(t, 6, 3) // earlier ones redirect no frame that is in several buffers
	f := newFork(t, 9000)
	p := sample.Datagram(sample.Server, 8980)
	_, frame := f.cross(p)
	if len(frame.IP()) != 9000 || !bytes.HasSuffix(frame.Data, p.Payload) {
		t.Errorf("it arrived damaged, as %d bytes", len(frame.IP()))
	}
}

func TestPunting(t *testing.T) {
	for name, c := range map[string]struct {
		size    int
		prepare func(*fork)
	}{
		"too big":           {8981, func(*fork) {}},
		"unresolved":        {60, func(f *fork) { f.node.IP("neighbor delete 10.0.1.2 dev core1") }},
		"no redirect":       {60, func(f *fork) { f.ports["core1"].NoRedirect = true }},
		"several buffers":   {8000, func(f *fork) { f.ports["core1"].MultiBuffer = false }},
		"route by non-port": {60, func(f *fork) { delete(f.ports, "core1") }},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFork(t, 9000)
			// With no daemon behind the program, the kernel forwards it plain.
			f.node.IP("route add 203.0.113.0/24 via 10.0.2.2")
			c.prepare(f)
			f.setPorts()
			_, frame := f.cross(sample.Datagram(sample.Server, c.size))
			n := f.counters(t)[translate.HandedOver]
			if n != 1 || frame.Destination() != sample.Server {
				t.Errorf("%d were punted, and it went to %v", n, frame.Destination())
			}
		})
	}
}

func TestNextProcessTakesOver(t *testing.T) {
	f := newFork(t, 1500)
	locator := originLocator
	for _, layout := range []uint32{layoutVersion, layoutVersion + 1} {
		settings := usual.encode()
		settings.Layout = layout
		// Closing does to the program what the end of the process would.
		f.node.Must(func() error { return errors.Join(f.objects.Settings.Put(uint32(0), settings), f.Close()) })
		f.wantLocator(t, locator)

		f.start(t, usual)
		if f.Adopted() != (layout == layoutVersion) {
			t.Fatalf("adopted is %v for layout %d", f.Adopted(), layout)
		}
		n := f.counters(t)[translate.Translated]
		if n != 0 {
			t.Errorf("the counters start at %d", n)
		}
		f.route("203.0.113.0/24", 9, fib.Target{OriginLocator: locator.Next()})
		f.wantLocator(t, locator)
		f.node.Must(f.Synced)
		locator = locator.Next()
		f.wantLocator(t, locator)
	}

	f.node.Must(f.Detach)
	links := f.node.Run("ip", "link")
	if strings.Contains(links, "xdp") {
		t.Errorf("after Detach:\n%s", links)
	}
}

// withoutSysAdmin takes CAP_SYS_ADMIN from the thread, which Node.Do discards.
func withoutSysAdmin() error {
	header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return err
	}
	sets[0].Effective &^= 1 << unix.CAP_SYS_ADMIN
	return unix.Capset(&header, &sets[0])
}

func TestTakeoverWithoutLeaveToInspect(t *testing.T) {
	f := newFork(t, 1500)
	o := Options{Settings: usual, Ports: []int{f.ports["edge"].Index}}
	open := func() (err error) {
		if err = withoutSysAdmin(); err == nil {
			f.Program, err = Open(o)
		}
		return err
	}
	f.node.Must(f.Close)
	if err := f.node.Do(open); err == nil || !strings.Contains(err.Error(), "edge runs an XDP program that cannot be inspected") {
		t.Fatalf("got %v", err)
	}
	o.Ours = true
	f.node.Must(open)
	f.setPorts()
	f.route("203.0.113.0/24", 1, fib.Target{OriginLocator: originLocator.Next()})
	f.wantLocator(t, originLocator)
	f.node.Must(func() error { return errors.Join(withoutSysAdmin(), f.Synced()) })
	f.wantLocator(t, originLocator.Next())
}

func TestAnotherProgramIsLeftAlone(t *testing.T) {
	f := newFork(t, 1500)
	index := f.ports["edge"].Index
	f.node.Must(func() error {
		foreign, err := ebpf.NewProgram(&ebpf.ProgramSpec{
			Name: "filter", Type: ebpf.XDP, AttachType: ebpf.AttachXDP, License: "MIT",
			Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, actionPass), asm.Return()},
		})
		if err != nil {
			return err
		}
		defer foreign.Close()
		return errors.Join(netlink.LinkSetXdpFd(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}, foreign.FD()), Remove(index, true))
	})
	err := f.node.Do(func() error {
		_, err := Open(Options{Settings: usual, Ports: []int{index}})
		return err
	})
	if !errors.Is(err, errForeign) {
		t.Errorf("got %v", err)
	}
}
