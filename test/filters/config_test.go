package filters

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/acl/acltest"
	"github.com/asnfwd/asnfwd/test/lab"
)

// listed is a line of `asnfwd filters --json`.
type listed struct {
	Rule, Source, Action, State, Reason string
	Packets, Bytes                      uint64
}

func rulesOf(d *lab.Daemon) (rules []listed) {
	d.JSON(&rules, "filters")
	return rules
}

func counter(d *lab.Daemon, f lab.Family, name string) uint64 {
	if f == lab.IPv6 {
		return d.Status().IPv6.Counters[name]
	}
	return d.Status().Counters[name]
}

// edge is a dual-stack chain whose host sends crafted packets into box1.
type edge struct {
	*lab.Chain
	t           *testing.T
	box         *lab.Daemon
	wire, atFar *lab.Capture
	mac         net.HardwareAddr
}

// eachDatapath runs a scenario on each way that packets take through a box.
func eachDatapath(t *testing.T, lines string, scenario func(*testing.T, *edge)) {
	t.Parallel()
	for _, datapath := range []string{"xdp", "tc", "tun", "one pass"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			scenario(t, startEdge(t, datapath, lines))
		})
	}
}

func startEdge(t *testing.T, datapath, lines string) *edge {
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{strings.Replace(datapath, "one pass", "auto", 1), "tun"}, IPv6: true})
	if datapath == "one pass" {
		c.Node("box1").NFT("table inet t { chain c { type filter hook forward priority 0; counter; }; }")
	}
	e := &edge{Chain: c, t: t, box: c.Node("box1").StartAsnfwd(c.BoxConfig(0) + lines)}
	c.Node("box2").StartAsnfwd(c.BoxConfig(1)).WaitReady()
	e.box.WaitReady()
	c.Node("box1").Must(func() error {
		port, err := net.InterfaceByName("edge")
		if err == nil {
			e.mac = port.HardwareAddr
		}
		return err
	})
	for _, f := range lab.Families {
		c.Wait("a ping to cross", func() error {
			_, err := c.Host.Try("ping", "-n", "-c1", "-W1", f.Text(lab.ServerAddress))
			return err
		})
	}
	e.wire, e.atFar = c.Host.Capture("eth0"), c.Server.Capture("eth0")
	return e
}

// datagram returns one from the host to a port of the server.
func datagram(f lab.Family, port uint16) acltest.Sample {
	a := f.Addrs(lab.HostAddress, lab.ServerAddress)
	return acltest.Sample{From: a[0], To: a[1], Protocol: unix.IPPROTO_UDP, FromPort: 0xabcd, ToPort: port, Payload: 32}
}

// disguises returns a packet as it is, and in each form that the BPF program punts
// or in which the ports have moved.
func disguises(p acltest.Sample) []acltest.Sample {
	all := slices.Repeat([]acltest.Sample{p}, 4)
	all[1].Options, all[1].Extensions = 2, []uint8{unix.IPPROTO_HOPOPTS}
	all[2].Options, all[2].Extensions = 10, slices.Repeat([]uint8{unix.IPPROTO_DSTOPTS}, 9)
	all[3].More, all[3].Extensions = true, []uint8{unix.IPPROTO_DSTOPTS, unix.IPPROTO_FRAGMENT}
	return all
}

func (e *edge) send(packets ...acltest.Sample) {
	for _, p := range packets {
		etherType := [...][]byte{{8, 0}, {0x86, 0xdd}}[lab.FamilyOf(p.To)]
		e.wire.Send(slices.Concat([]byte(e.mac), []byte{2, 0, 0, 0, 0, 9}, etherType, p.Bytes()))
	}
}

// arrived counts the crafted packets that have reached a port of the server.
func (e *edge) arrived(f lab.Family, port uint16) (n int) {
	ports := string([]byte{0xab, 0xcd, byte(port >> 8), byte(port)})
	for _, frame := range e.atFar.Frames() {
		if frame.Destination() == f.Addrs(lab.ServerAddress)[0] && strings.Contains(string(frame.Data[14:]), ports) {
			n++
		}
	}
	return n
}

func (e *edge) waitArrived(f lab.Family, port uint16, want int) {
	e.t.Helper()
	e.Wait(fmt.Sprintf("%v packets at port %d", f, port), func() error { return lab.Equal(e.arrived(f, port), want) })
}

func (e *edge) waitCounter(f lab.Family, name string, want uint64) {
	e.t.Helper()
	e.Wait(fmt.Sprint(f, " ", name), func() error { return lab.Equal(counter(e.box, f, name), want) })
}

// reload waits until a daemon has taken or refused a configuration, and returns its warnings.
func reload(l *lab.Lab, d *lab.Daemon, config string) (warnings string) {
	before := d.Status()
	d.Reload(config)
	l.Wait("the reload", func() error {
		s := d.Status()
		warnings = strings.Join(s.Warnings, "\n")
		return lab.Equal(s.Reloads+s.FailedReloads, before.Reloads+before.FailedReloads+1)
	})
	return warnings
}

func (e *edge) reload(lines string) string { return reload(e.Lab, e.box, e.BoxConfig(0)+lines) }

func TestRulesActOnceOnEveryFormOfAPacket(t *testing.T) {
	// At this rate, the first packet uses the limit up for the rest of the test.
	const rules = `  filters:
    - {protocol: udp, to_port: 1001, action: accept}
    - {to_port: 1000-1002, in: edge, action: drop}
    - {to_port: 1003, action: limit, rate: 0.001pps}
`
	eachDatapath(t, rules, func(t *testing.T, e *edge) {
		for _, f := range lab.Families {
			for _, port := range []uint16{1001, 1002, 1004} {
				e.send(disguises(datagram(f, port))...)
			}
			toBox := datagram(f, 1002)
			toBox.To = f.Addrs("198.51.100.254")[0]
			e.send(disguises(toBox)...)
			toBox.ToPort = 1001
			e.send(disguises(toBox)...)
			tiny := disguises(datagram(f, 1002))[3]
			tiny.Protocol, tiny.Payload = unix.IPPROTO_TCP, 8
			e.send(tiny)
			e.waitCounter(f, "drop_filter", 9)
			e.waitArrived(f, 1001, 4)
			e.waitArrived(f, 1004, 4)
			e.waitArrived(f, 1002, 0)
			e.Host.Run("ping", "-n", "-c1", "-W20", toBox.To.String())
		}
		e.send(disguises(datagram(lab.IPv4, 1003))[1])
		e.waitArrived(lab.IPv4, 1003, 1)
		for _, f := range lab.Families {
			e.send(disguises(datagram(f, 1003))...)
			e.waitCounter(f, "drop_rate_limit", 4)
		}
		e.Wait("each rule's count", func() error {
			r := rulesOf(e.box)
			return lab.Equal([3]uint64{r[0].Packets, r[1].Packets, r[2].Packets}, [3]uint64{16, 16, 9})
		})

		e.reload("")
		e.send(datagram(lab.IPv4, 1002))
		e.waitArrived(lab.IPv4, 1002, 1)
		if strings.Contains(e.Node("box1").Run("nft", "list", "tables"), "asnfwd_filter") {
			t.Error("the guard's table outlasts the rules")
		}
	})
}

func TestSourceChecks(t *testing.T) {
	eachDatapath(t, "  source_check: {edge: strict}\n", func(_ *testing.T, e *edge) {
		// The host's own address is behind the edge port, the next is across the core, and the last has no route.
		sources := []string{lab.HostAddress, "203.0.113.9", "100.67.0.1"}
		var refused uint64
		for i, mode := range []string{"strict", "loose", "none"} {
			e.reload("  source_check: " + mode + "\n")
			refused += uint64(2 * (2 - i))
			for _, f := range lab.Families {
				for _, source := range f.Addrs(sources...) {
					p := datagram(f, uint16(2000+i))
					p.From = source
					e.send(disguises(p)[:2]...)
				}
				e.waitArrived(f, uint16(2000+i), 2*(1+i))
				e.waitCounter(f, "drop_reverse_path", refused)
			}
		}
	})
}

func manyRules(count int, last string) string {
	var b strings.Builder
	b.WriteString("  filters:\n")
	for i := range count - 1 {
		fmt.Fprintf(&b, "    - {to: %s, protocol: udp, to_port: 53, action: drop}\n", netip.AddrFrom4([4]byte{100, 70, byte(i >> 8), byte(i)}))
	}
	return b.String() + "    - " + last + "\n"
}

func TestRulesChangeInOneStepAndOutliveTheDaemon(t *testing.T) {
	t.Parallel()
	// Both lists drop port 1002 and pass 1001, but a part of either would not.
	lists := []string{
		"  filters: [{to_port: 1001, action: accept}, {to_port: 1000-1002, action: drop}]\n",
		manyRules(10_000, "{to_port: 1002, action: drop}"),
	}
	e, sent := startEdge(t, "xdp", lists[0]), 0
	during := func(change func()) {
		done := make(chan struct{})
		var packets int
		finished := make(chan struct{})
		go func() {
			defer close(finished)
			for tick := time.Tick(2 * time.Millisecond); packets < 10_000; packets++ {
				select {
				case <-done:
					return
				case <-tick:
					e.send(datagram(lab.IPv4, 1001), datagram(lab.IPv4, 1002))
				}
			}
		}()
		defer func() {
			close(done)
			<-finished
			sent += packets
		}()
		change()
	}
	during(func() {
		e.reload(lists[1])
		e.box.Kill()
		e.box.Start()
		e.box.WaitReady()
	})
	warnings, inForce := e.reload(manyRules(10_001, "{action: accept}")), len(rulesOf(e.box))
	if !strings.Contains(warnings, "10,001 rules are too many") || inForce != 10_000 {
		t.Errorf("after one rule too many, %d are in force, and the warnings are %q", inForce, warnings)
	}
	during(func() { e.reload(lists[0]) })
	e.waitArrived(lab.IPv4, 1001, sent)
	e.waitArrived(lab.IPv4, 1002, 0)
}
