// Package meter measures the CPU time that one machine of a lab spends on each
// packet that it forwards. The benchmarks and the demo of a border share it.
//
// The machine and the far side each receive in a kernel thread of their own, and only
// the machine's is charged. They take turns with the sender on one CPU.
package meter

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/test/lab"
)

// veth's ring holds this many frames.
const burst = 256

// Meter measures one machine.
type Meter struct {
	// Dropped, if set, counts the packets in place of CountAndDrop, for a machine that forwards none.
	Dropped func() uint64

	t   lab.T
	cpu int
	// poller is the thread that does the machine's work.
	poller  int
	arrived *ebpf.Map
}

// New returns a meter whose threads all run on one CPU.
func New(t lab.T, cpu int) *Meter {
	arrived, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1})
	if err != nil {
		t.Fatalf("making the meter's counter: %v", err)
	}
	t.Cleanup(func() { arrived.Close() })
	return &Meter{t: t, cpu: cpu, arrived: arrived}
}

// UniqueName returns five characters for the names of ports that are polled in a
// thread. Such threads are found by the name of their port, in whatever namespace.
func UniqueName() string { return strconv.FormatInt(time.Now().UnixMicro()%(1<<25), 36) }

// Charge is PollInThread for the port by which packets enter the measured machine.
func (m *Meter) Charge(node *lab.Node, port string) { m.poller = m.PollInThread(node, port) }

// Port returns one of a node's interfaces.
func Port(node *lab.Node, name string) (port *net.Interface) {
	node.Must(func() (err error) {
		port, err = net.InterfaceByName(name)
		return err
	})
	return port
}

// Redirect is an XDP program that sends every frame out of a port.
func Redirect(to *net.Interface) asm.Instructions {
	return asm.Instructions{asm.Mov.Imm(asm.R1, int32(to.Index)), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return()}
}

// CountAndDrop is an XDP program for the far side, which counts the frames of one EtherType.
func (m *Meter) CountAndDrop(etherType []byte) asm.Instructions {
	const xdpDrop = 1
	return asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, 0, asm.Word),
		asm.LoadMem(asm.R3, asm.R1, 4, asm.Word),
		asm.Add.Imm(asm.R2, 14),
		asm.JGT.Reg(asm.R2, asm.R3, "drop"),
		asm.LoadMem(asm.R2, asm.R2, -2, asm.Half),
		asm.JNE.Imm(asm.R2, int32(binary.NativeEndian.Uint16(etherType)), "drop"),
		asm.LoadMapValue(asm.R1, m.arrived.FD(), 0),
		asm.Mov.Imm(asm.R2, 1),
		asm.StoreXAdd(asm.R1, asm.R2, asm.DWord),
		asm.Mov.Imm(asm.R0, xdpDrop).WithSymbol("drop"),
		asm.Return(),
	}
}

// AttachXDP runs a program in a port's driver.
func AttachXDP(node *lab.Node, port string, code asm.Instructions) {
	link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: Port(node, port).Index}}
	node.Must(func() error {
		program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, AttachType: ebpf.AttachXDP, License: "MIT", Instructions: code})
		if err != nil {
			return err
		}
		defer program.Close()
		return netlink.LinkSetXdpFdWithFlags(link, program.FD(), unix.XDP_FLAGS_DRV_MODE)
	})
}

// PollInThread moves a port's receive work to a kernel thread, which ends with
// the port, and returns its ID.
func (m *Meter) PollInThread(node *lab.Node, port string) int {
	node.Run("sh", "-c", "echo 1 > /sys/class/net/"+port+"/threaded")
	names, _ := filepath.Glob("/proc/[0-9]*/comm")
	for _, name := range names {
		comm, _ := os.ReadFile(name)
		if strings.HasPrefix(string(comm), "napi/"+port+"-") {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(name)))
			if err := m.takeTurns(pid); err != nil {
				m.t.Fatalf("scheduling %s: %v", comm, err)
			}
			return pid
		}
	}
	m.t.Fatalf("no kernel thread polls %s; is this a container?", port)
	return 0
}

// takeTurns puts a thread on the meter's CPU, where it runs until it yields.
func (m *Meter) takeTurns(thread int) error {
	var cpus unix.CPUSet
	cpus.Set(m.cpu)
	return errors.Join(unix.SchedSetaffinity(thread, &cpus), unix.SchedSetAttr(thread, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1}, 0))
}

func (m *Meter) read() (spent time.Duration, arrived uint64, err error) {
	// This is how clock_getcpuclockid names another process's clock.
	var now unix.Timespec
	err = errors.Join(unix.ClockGettime(int32(^m.poller<<3|2), &now), m.arrived.Lookup(uint32(0), &arrived))
	if m.Dropped != nil {
		arrived = m.Dropped()
	}
	return time.Duration(now.Nano()), arrived, err
}

// Cost sends packets from a node's port to a MAC address, and returns the charged
// thread's CPU nanoseconds for each that CountAndDrop counted.
func (m *Meter) Cost(source *lab.Node, send string, to net.HardwareAddr, etherType []byte, packets [][]byte) (nanoseconds float64) {
	ethernet := slices.Concat([]byte(to), []byte{2, 0, 0, 0, 0, 1}, etherType)
	port := Port(source, send)
	source.Must(func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		spent, arrived, err := m.read()
		if err = errors.Join(err, unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: port.Index}), m.takeTurns(0)); err != nil {
			return err
		}
		for rest := packets; len(rest) >= burst; rest = rest[burst:] {
			// A full ring loses the burst, which the count at the sink allows for.
			if err := sendBurst(fd, ethernet, rest); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return err
			}
			yield()
		}
		yield()
		spentNow, arrivedNow, err := m.read()
		arrived = arrivedNow - arrived
		if arrived < uint64(len(packets))*95/100 {
			return errors.Join(err, fmt.Errorf("%d of %d packets arrived", arrived, len(packets)))
		}
		nanoseconds = float64(spentNow-spent) / float64(arrived)
		return err
	})
	return nanoseconds
}

func yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

func sendBurst(fd int, ethernet []byte, packets [][]byte) error {
	var parts [burst][2]unix.Iovec
	var messages [burst]struct {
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
	if _, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&messages)), burst, 0, 0, 0); errno != 0 {
		return os.NewSyscallError("sendmmsg", errno)
	}
	return nil
}
