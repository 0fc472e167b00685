//go:build bench

package bench

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/translate"
	"github.com/asnfwd/asnfwd/xdp"
)

// skew draws from packets by Zipf's law: the nth destination gets 1/n of the
// traffic of the first.
func skew(packets [][]byte) [][]byte {
	r := rand.New(rand.NewPCG(2, 2))
	drawn := make([][]byte, len(packets))
	for i := range drawn {
		drawn[i] = packets[int(math.Pow(float64(len(packets)), r.Float64()))-1]
	}
	return drawn
}

// twoCores runs a rig's program and table on a second CPU as well, as a second
// receive queue would. It measures both at once.
func twoCores(t *testing.T, name string, first *rig, packets [][]byte) contender {
	var program *ebpf.Program
	first.box.Must(func() error {
		link, err := netlink.LinkByIndex(first.in.Index)
		if err == nil {
			program, err = ebpf.NewProgramFromID(ebpf.ProgramID(link.Attrs().Xdp.ProgId))
		}
		return err
	})
	defer program.Close()
	second := newRigOn(t, first.cpu-1, func(r *rig) {
		if r.in.Index != first.in.Index || r.out.Index != first.out.Index {
			t.Fatal("the rigs' ports have different indexes, so one program cannot serve both")
		}
		r.in.HardwareAddr = first.in.HardwareAddr
		r.box.IP(fmt.Sprintf("link set %s address %s", r.in.Name, r.in.HardwareAddr))
		r.addRoutes([]kernelRoute{{rigRange, rigGateways[0]}})
		r.box.Must(func() error {
			return netlink.LinkSetXdpFdWithFlags(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: r.in.Index}}, program.FD(), unix.XDP_FLAGS_DRV_MODE)
		})
	})
	// The CPUs must not warm the cache for each other.
	others := slices.Concat(packets[len(packets)/2:], packets[:len(packets)/2])
	return contender{name, func() []float64 {
		var costs [2]float64
		var both sync.WaitGroup
		both.Go(func() { costs[0] = first.cost(packets) })
		both.Go(func() { costs[1] = second.cost(others) })
		both.Wait()
		ns := (costs[0] + costs[1]) / 2
		return []float64{1000 / ns, ns}
	}}
}

// amongEqualRoutes measures a rig that has a route per locator with the settings
// of a daemon beside a BGP router, which cannot rule out multipath routes.
func (r *rig) amongEqualRoutes(name string, packets [][]byte) contender {
	configure := func(singlePath bool) {
		r.box.Must(func() error {
			return r.program.Configure(xdp.Settings{Range: rigRange, Protocol: 254, SinglePath: singlePath})
		})
	}
	return contender{name, func() []float64 {
		configure(false)
		defer configure(true)
		return r.contender(name, packets).run()
	}}
}

// feedRate is the prefixes a second at which a box takes in a full feed.
const feedRate = 400_000

// whileChanging measures a rig while another CPU gives one prefix after another
// in changed a new target, at feedRate.
func (r *rig) whileChanging(name string, packets [][]byte, changed *fwdtable.Table, table fib.Changes) contender {
	const step = 1000
	changes, next := slices.Clone(table.Prefixes), 0
	rand.New(rand.NewPCG(3, 3)).Shuffle(len(changes), func(i, j int) { changes[i], changes[j] = changes[j], changes[i] })
	successor := map[fib.TargetID]fib.TargetID{}
	for i, c := range table.Targets {
		successor[c.ID] = table.Targets[(i+1)%len(table.Targets)].ID
	}
	return contender{name, func() []float64 {
		var done atomic.Bool
		var writer sync.WaitGroup
		writer.Go(func() {
			for due := time.Now(); !done.Load(); due = due.Add(step * time.Second / feedRate) {
				time.Sleep(time.Until(due))
				some := changes[next:min(next+step, len(changes))]
				for i := range some {
					some[i].ID = successor[some[i].ID]
				}
				changed.Apply(fib.Changes{Prefixes: some})
				next = (next + len(some)) % len(changes)
			}
		})
		defer writer.Wait()
		defer done.Store(true)
		ns := r.cost(packets)
		return []float64{1000 / ns, ns}
	}}
}

func TestXDPWhileTheTableChanges(t *testing.T) {
	if runtime.NumCPU() < 2 {
		t.Skip("needs a CPU for the changes")
	}
	routes := rigRoutes(t)
	changes, plain := boxChanges(t, routes), spreadPackets(routes)
	// Changing a table that no packet reads shows what the CPUs cost each other.
	box, unread := xdpRig(t, changes, translate.Edge), fwdtable.New()
	unread.Apply(changes)
	for name, packets := range map[string][][]byte{"uniform": plain, "skewed": skew(plain)} {
		m := compare(fmt.Sprintf("XDP box, %s destinations, while %d prefixes a second change their target", name, feedRate), rigUnits, rigRounds,
			box.contender("at rest", packets), box.whileChanging("changing", packets, box.program.Table(), changes),
			box.whileChanging("changing another table", packets, unread, changes))
		atMost("cost per packet, changing to at rest", m["changing"][1]/m["at rest"][1], 1.05)
	}
}

// tied returns a table in which every other target has a set of two exits.
func tied(table fib.Changes) fib.Changes {
	table.Targets = slices.Clone(table.Targets)
	for i := range rigGateways {
		members := slices.Delete(slices.Clone(rigGateways), i, i+1)
		table.Sets = append(table.Sets, fib.SetChange{ID: fib.SetID(i + 1), Locator: netip.AddrFrom4([4]byte{11, 200, 0, byte(i)}), Members: members})
	}
	for i := 0; i < len(table.Targets); i += 2 {
		to := &table.Targets[i].Target
		to.Set, to.OriginLocator = fib.SetID(1+(slices.Index(rigGateways, to.Exit)+1)%len(rigGateways)), netip.Addr{}
	}
	return table
}

func TestXDPNearestExit(t *testing.T) {
	routes := rigRoutes(t)
	single, plain := boxChanges(t, routes), spreadPackets(routes)
	nearest := tied(single)
	for work, from := range map[string]translate.Side{"translating": translate.Edge, "restoring": translate.Core} {
		measure := func(name string, table fib.Changes) contender {
			if from == translate.Core {
				return xdpRig(t, table, from).contender(name, translatedBy(table, plain))
			}
			return xdpRig(t, table, from).contender(name, plain)
		}
		m := compare("XDP box, "+work+", with half of the targets tied under nearest", rigUnits, rigRounds, measure("single", single), measure("nearest", nearest))
		atMost("cost per packet, nearest to single", m["nearest"][1]/m["single"][1], 1.1)
	}
}
