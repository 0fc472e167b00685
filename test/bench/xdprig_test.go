//go:build bench

package bench

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"runtime"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/meter"
	"github.com/asnfwd/asnfwd/xdp"
)

var portOf, bareRedirect, attachXDP = meter.Port, meter.Redirect, meter.AttachXDP

// rig measures the CPU time that one machine spends on each packet.
//
//	source: send -- wire, feed -- in  box  out -- eth0  sink
//
// A bare redirect from wire to feed turns socket buffers into driver frames, so
// the box gets what a NIC would give it. The box and the sink each poll in a
// kernel thread of their own, and only the box's is charged. They take turns
// with the sender on one CPU, a full ring at a time, as under real load.
type rig struct {
	box, source *lab.Node
	in, out     *net.Interface
	// family is that of the packets.
	family lab.Family
	cpu    int
	meter  *meter.Meter
	// label is the EtherType of the frames if they are not IP.
	label []byte
	// program is nil unless the box is ours.
	program *xdp.Program
}

// rigGateways are the sink's addresses.
var rigGateways = lab.Addrs("10.0.2.11", "10.0.2.12", "10.0.2.13")

// newRig builds a rig, and has prepare set up the box.
func newRig(t *testing.T, prepare func(*rig)) *rig { return newRigOn(t, runtime.NumCPU()-1, prepare) }

func newRigOn(t *testing.T, cpu int, prepare func(*rig)) *rig {
	return buildRig(t, cpu, lab.IPv4, prepare)
}

func newRigIn(t *testing.T, family lab.Family, prepare func(*rig)) *rig {
	return buildRig(t, runtime.NumCPU()-1, family, prepare)
}

func buildRig(t *testing.T, cpu int, family lab.Family, prepare func(*rig)) *rig {
	id := meter.UniqueName()
	l := lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("source send", "source wire"),
			lab.Cable("source feed", "box i"+id+" 10.0.1.1/24"),
			lab.Cable("box out 10.0.2.1/24", "sink s"+id+" 10.0.2.11/24 10.0.2.12/24 10.0.2.13/24"),
		},
		IPv6:     family == lab.IPv6,
		Internet: []string{"sink"},
		Inside:   []string{"10.0.0.0/16"},
	})
	sink := l.Node("sink")
	r := &rig{cpu: cpu, box: l.Node("box"), source: l.Node("source"), family: family, meter: meter.New(t, cpu)}
	r.in, r.out = portOf(r.box, "i"+id), portOf(r.box, "out")
	for _, gateway := range rigGateways {
		r.box.IP(fmt.Sprintf("neighbor add %s dev out lladdr %s", family.Addr(gateway), portOf(sink, "s"+id).HardwareAddr))
	}
	attachXDP(r.source, "wire", bareRedirect(portOf(r.source, "feed")))
	prepare(r)
	attachXDP(sink, "s"+id, r.meter.CountAndDrop(r.etherType()))
	r.meter.PollInThread(sink, "s"+id)
	r.meter.Charge(r.box, r.in.Name)
	return r
}

type kernelRoute struct {
	prefix  netip.Prefix
	gateway netip.Addr
}

// addRoutes is for more routes than `ip` can take in good time.
func (r *rig) addRoutes(routes []kernelRoute) {
	r.box.Must(func() error {
		handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		defer handle.Close()
		// In address order the kernel would rebuild its trie over and over.
		for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(len(routes)) {
			route := routes[i]
			to := &net.IPNet{IP: route.prefix.Addr().AsSlice(), Mask: net.CIDRMask(route.prefix.Bits(), route.prefix.Addr().BitLen())}
			if err := handle.RouteReplace(&netlink.Route{Dst: to, Gw: route.gateway.AsSlice(), LinkIndex: r.out.Index}); err != nil {
				return fmt.Errorf("adding %v: %w", route.prefix, err)
			}
		}
		return nil
	})
}

func (r *rig) etherType() []byte {
	if r.label != nil {
		return r.label
	}
	return [...][]byte{lab.IPv4: {8, 0}, lab.IPv6: {0x86, 0xdd}}[r.family]
}

// cost sends the packets, and returns the box's CPU nanoseconds for each that
// reached the sink.
func (r *rig) cost(packets [][]byte) float64 {
	return r.meter.Cost(r.source, "send", r.in.HardwareAddr, r.etherType(), packets)
}
