//go:build bench

package bench

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/xdp"
)

// veth's ring holds this many frames.
const rigBurst = 256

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
	// poller is the thread that does the box's work.
	poller  int
	cpu     int
	arrived *ebpf.Map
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
	// Kernel threads are found by the name of their port.
	id := strconv.FormatInt(time.Now().UnixMicro()%(1<<25), 36)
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
	r := &rig{cpu: cpu, box: l.Node("box"), source: l.Node("source"), family: family}
	r.in, r.out = portOf(r.box, "i"+id), portOf(r.box, "out")
	for _, gateway := range rigGateways {
		r.box.IP(fmt.Sprintf("neighbor add %s dev out lladdr %s", family.Addr(gateway), portOf(sink, "s"+id).HardwareAddr))
	}
	var err error
	if r.arrived, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.arrived.Close() })
	attachXDP(r.source, "wire", bareRedirect(portOf(r.source, "feed")))
	prepare(r)
	attachXDP(sink, "s"+id, countAndDrop(r.arrived, r.etherType()))
	r.pollInThread(t, sink, "s"+id)
	r.poller = r.pollInThread(t, r.box, r.in.Name)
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

func portOf(node *lab.Node, name string) (port *net.Interface) {
	node.Must(func() (err error) {
		port, err = net.InterfaceByName(name)
		return err
	})
	return port
}

func bareRedirect(to *net.Interface) asm.Instructions {
	return asm.Instructions{asm.Mov.Imm(asm.R1, int32(to.Index)), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return()}
}

func (r *rig) etherType() []byte {
	if r.label != nil {
		return r.label
	}
	return [...][]byte{lab.IPv4: {8, 0}, lab.IPv6: {0x86, 0xdd}}[r.family]
}

// countAndDrop counts the frames of one EtherType.
func countAndDrop(counter *ebpf.Map, etherType []byte) asm.Instructions {
	const xdpDrop = 1
	return asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, 0, asm.Word),
		asm.LoadMem(asm.R3, asm.R1, 4, asm.Word),
		asm.Add.Imm(asm.R2, 14),
		asm.JGT.Reg(asm.R2, asm.R3, "drop"),
		asm.LoadMem(asm.R2, asm.R2, -2, asm.Half),
		asm.JNE.Imm(asm.R2, int32(binary.NativeEndian.Uint16(etherType)), "drop"),
		asm.LoadMapValue(asm.R1, counter.FD(), 0),
		asm.Mov.Imm(asm.R2, 1),
		asm.StoreXAdd(asm.R1, asm.R2, asm.DWord),
		asm.Mov.Imm(asm.R0, xdpDrop).WithSymbol("drop"),
		asm.Return(),
	}
}

func attachXDP(node *lab.Node, port string, code asm.Instructions) {
	link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: portOf(node, port).Index}}
	node.Must(func() error {
		program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, AttachType: ebpf.AttachXDP, License: "MIT", Instructions: code})
		if err != nil {
			return err
		}
		defer program.Close()
		return netlink.LinkSetXdpFdWithFlags(link, program.FD(), unix.XDP_FLAGS_DRV_MODE)
	})
}

// pollInThread moves a port's receive work to a kernel thread, which ends with
// the port, and returns its ID.
func (r *rig) pollInThread(t *testing.T, node *lab.Node, port string) int {
	node.Run("sh", "-c", "echo 1 > /sys/class/net/"+port+"/threaded")
	names, _ := filepath.Glob("/proc/[0-9]*/comm")
	for _, name := range names {
		if comm, _ := os.ReadFile(name); strings.HasPrefix(string(comm), "napi/"+port+"-") {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(name)))
			if err := r.takeTurns(pid); err != nil {
				t.Fatalf("scheduling %s: %v", comm, err)
			}
			return pid
		}
	}
	t.Fatalf("no kernel thread polls %s; is this a container?", port)
	return 0
}

// takeTurns puts a thread on the rig's CPU, where it runs until it yields.
func (r *rig) takeTurns(thread int) error {
	var cpus unix.CPUSet
	cpus.Set(r.cpu)
	return errors.Join(unix.SchedSetaffinity(thread, &cpus), unix.SchedSetAttr(thread, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1}, 0))
}

func (r *rig) read() (spent time.Duration, arrived uint64, err error) {
	// This is how clock_getcpuclockid names another process's clock.
	var now unix.Timespec
	err = errors.Join(unix.ClockGettime(int32(^r.poller<<3|2), &now), r.arrived.Lookup(uint32(0), &arrived))
	return time.Duration(now.Nano()), arrived, err
}

// cost sends the packets, and returns the box's CPU nanoseconds for each that
// reached the sink.
func (r *rig) cost(packets [][]byte) (nanoseconds float64) {
	ethernet := slices.Concat([]byte(r.in.HardwareAddr), []byte{2, 0, 0, 0, 0, 1}, r.etherType())
	port := portOf(r.source, "send")
	r.source.Must(func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		spent, arrived, err := r.read()
		if err = errors.Join(err, unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: port.Index}), r.takeTurns(0)); err != nil {
			return err
		}
		for rest := packets; len(rest) >= rigBurst; rest = rest[rigBurst:] {
			// A full ring loses the burst, which the count at the sink allows for.
			if err := sendBurst(fd, ethernet, rest); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return err
			}
			yield()
		}
		yield()
		spentNow, arrivedNow, err := r.read()
		if arrived = arrivedNow - arrived; arrived < uint64(len(packets))*95/100 {
			return errors.Join(err, fmt.Errorf("%d of %d packets arrived", arrived, len(packets)))
		}
		nanoseconds = float64(spentNow-spent) / float64(arrived)
		return err
	})
	return nanoseconds
}

func yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

func sendBurst(fd int, ethernet []byte, packets [][]byte) error {
	var parts [rigBurst][2]unix.Iovec
	var messages [rigBurst]struct {
		unix.Msghdr
		sent uint32
	}
	for i := range messages {
		for j, b := range [][]byte{ethernet, packets[i]} {
			parts[i][j].Base = &b[0]
			parts[i][j].SetLen(len(b))
		}
		messages[i].Iov = &parts[i][0]
		messages[i].SetIovlen(2)
	}
	if _, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&messages)), rigBurst, 0, 0, 0); errno != 0 {
		return os.NewSyscallError("sendmmsg", errno)
	}
	return nil
}
