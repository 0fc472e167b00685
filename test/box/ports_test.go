package box

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/linux"
	"github.com/asnfwd/asnfwd/test/lab"
)

// onEveryHook gives f a dual-stack chain that has not been started.
func onEveryHook(t *testing.T, f func(t *testing.T, c *lab.Chain, hook string)) {
	t.Parallel()
	for _, hook := range []string{"xdp", "tc", "tun"} {
		t.Run(hook, func(t *testing.T) {
			t.Parallel()
			f(t, lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{hook, "tun"}, IPv6: true}), hook)
		})
	}
}

// withEdge returns the configuration of box1 with other edge ports.
func withEdge(c *lab.Chain, list string) string {
	return strings.Replace(c.BoxConfig(0), "[edge]", list, 1)
}

func startWith(c *lab.Chain, config string) *lab.Daemon {
	box := c.Node("box1").StartAsnfwd(config)
	c.Node("box2").StartAsnfwd(c.BoxConfig(1)).WaitReady()
	box.WaitReady()
	c.Host.WaitReach("server", server, lab.IPv6.Text(server))
	return box
}

// addCustomer plugs a new host into box1.
func addCustomer(c *lab.Chain, number int, port string) *lab.Node {
	name, subnet := fmt.Sprint("customer", number), fmt.Sprintf("10.0.%d.", 100+number)
	c.Add(lab.Topology{
		Links:  []lab.Link{lab.Cable(name+" eth0 "+subnet+"1/24", "box1 "+port+" "+subnet+"254/24")},
		Routes: map[string][]string{name: {"default via " + subnet + "254"}, "r2": {subnet + "0/24 via 10.0.12.1"}},
	})
	return c.Node(name)
}

// portNamed returns the zero Port if the box has none of that name.
func portNamed(box *lab.Daemon, name string) control.Port {
	all := box.Status().Ports
	at := slices.IndexFunc(all, func(p control.Port) bool { return p.Name == name })
	if at < 0 {
		return control.Port{}
	}
	return all[at]
}

func packetsOn(p control.Port, hook string) uint64 {
	return map[string]uint64{"xdp": p.Packets.XDP, "tc": p.Packets.TC, "tun": p.Packets.TUN}[hook]
}

// waitServed waits until a customer reaches the server in both families, by a hook.
func waitServed(c *lab.Chain, box *lab.Daemon, customer *lab.Node, port, hook string) {
	customer.WaitReach("server", server, lab.IPv6.Text(server))
	c.Wait(port+" to forward on "+hook, func() error {
		customer.Probe(serverAddress)
		return lab.Equal(packetsOn(portNamed(box, port), hook) > 0, true)
	})
}

func waitNoPort(c *lab.Chain, box *lab.Daemon, name string) {
	c.Wait(name+" to be no port", func() error { return lab.Equal(portNamed(box, name).Name, "") })
}

func TestPortsComeAndGoUnderTraffic(t *testing.T) {
	onEveryHook(t, func(t *testing.T, c *lab.Chain, hook string) {
		machine := c.Node("box1")
		// The pattern a* matches only the box's own links.
		config := withEdge(c, `["cust*", late, edge, "a*"]`)
		box := startWith(c, config)
		for _, warning := range []string{`no interface "late" (found: edge, core)`, `no interface matches "cust*"`, `no interface matches "a*"`} {
			waitWarning(c.Lab, box, warning, true)
		}
		stream := c.Host.Stream(rate, serverAddress, lab.IPv6.Addr(serverAddress))

		first, second := addCustomer(c, 1, "cust1"), addCustomer(c, 2, "late")
		waitServed(c, box, first, "cust1", hook)
		waitServed(c, box, second, "late", hook)
		waitWarning(c.Lab, box, `"late"`, false)

		machine.Sysctl("net.ipv6.conf.cust1.keep_addr_on_down", "1")
		machine.IP("link set cust1 down", "link set cust1 name other1", "link set other1 up")
		waitNoPort(c, box, "cust1")
		box.Reload(withEdge(c, `[other1, "cust*", edge]`))
		waitServed(c, box, first, "other1", hook)
		waitNoPort(c, box, "late")
		if strings.Contains(machine.Run("ip", "link", "show", "late"), "xdp") || strings.Contains(machine.Run("ip", "rule"), "late") {
			t.Error("the box still has a hold on a port that the reload took away")
		}

		machine.IP("link del other1")
		waitWarning(c.Lab, box, `no interface "other1"`, true)
		waitServed(c, box, addCustomer(c, 3, "cust3"), "cust3", hook)

		box.Reload(withEdge(c, "[lo]"))
		waitWarning(c.Lab, box, "lo cannot be a port", true)
		assertNoLoss(t, stream)
	})
}

func TestTwoHundredPorts(t *testing.T) {
	onEveryHook(t, func(t *testing.T, c *lab.Chain, hook string) {
		const count, firstFarEnd = 200, 1000
		machine, mac := c.Node("box1"), linux.MAC{2, 0, 0, 0, 0, 1}
		box := startWith(c, withEdge(c, `[edge, "cust*"]`))
		stream := c.Host.Stream(rate/4, serverAddress, lab.IPv6.Addr(serverAddress))
		var add []string
		for i := range count {
			add = append(add, fmt.Sprintf("link add far%d index %d group 7 up type veth peer cust%[1]d address %[3]v", i, firstFarEnd+i, net.HardwareAddr(mac[:])),
				fmt.Sprintf("link set cust%d up", i))
		}
		machine.IP(add...)

		var customers *linux.Socket
		machine.Must(func() (err error) {
			customers, err = linux.OpenPacket(linux.PacketConfig{Cooked: true})
			return err
		})
		defer customers.Close()
		at := c.Server.Capture("eth0")
		c.Wait("every port to forward on "+hook, func() error {
			for i := range count {
				if err := customers.SendFrame(firstFarEnd+i, mac, unix.ETH_P_IP, datagram(host, server, uint16(1+i), 10)); err != nil {
					return err
				}
			}
			busy := slices.DeleteFunc(box.Status().Ports, func(p control.Port) bool { return !strings.HasPrefix(p.Name, "cust") || packetsOn(p, hook) == 0 })
			return lab.Equal(len(busy), count)
		})
		for _, i := range []uint16{1, count / 2, count} {
			at.Wait(fmt.Sprint("the packet of customer ", i), received(i))
		}

		machine.IP("link del group 7")
		c.Wait("the ports to go", func() error { return lab.Equal(len(box.Status().Ports), 2) })
		assertNoLoss(t, stream)
		box.Stop()
	})
}

func TestCheckWarnsOfAMistypedPort(t *testing.T) {
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"tun", "tun"}})
	machine := c.Node("box1")
	file := machine.WriteFile("typo.yaml", withEdge(c, `[egde, "cust*"]`))
	out, err := machine.Command(lab.Binary(t), "check", "-c", file).CombinedOutput()
	if err != nil || !strings.Contains(string(out), `box.edge: no interface "egde" (found: edge, core)`) || !strings.Contains(string(out), `"cust*"`) {
		t.Errorf("%v: %s", err, out)
	}
}

func TestTheFirewallProtectsPortsThatComeLater(t *testing.T) {
	t.Parallel()
	c := lab.NewChain(t, lab.ChainOptions{Datapath: [2]string{"auto", "tun"}, IPv6: true})
	protecting := func(edge, inside string) string { return withEdge(c, edge) + "  firewall: {inside: " + inside + "}\n" }
	box := startWith(c, protecting(`["cust*", edge]`, `["cust*"]`))
	waitWarning(c.Lab, box, `box.firewall.inside: no edge port matches "cust*"`, true)
	assertProtected := func(inside *lab.Node, address string) {
		t.Helper()
		for _, f := range c.Families() {
			waitPing(c.Lab, inside, f.Text(server))
			inside.Transfer(c.Server, f.Text(server), 1e5)
			c.Wait("a ping from outside to be refused", func() error {
				_, err := c.Host.Try("ping", "-n", "-c1", "-W0.5", f.Text(address))
				return lab.Equal(err != nil, true)
			})
		}
	}
	// The kernel forwards to this one while the daemon knows nothing of it.
	thaw := freeze(t, box)
	first := addCustomer(c, 1, "cust1")
	c.Node("box1").IP("rule add priority 1 iif edge lookup main", "rule add priority 1 iif cust1 lookup main")
	if _, err := c.Host.Try("ping", "-n", "-c2", "-W1", "10.0.101.1"); err == nil {
		t.Error("a new inside port was open before the daemon had seen it")
	}
	c.Node("box1").IP("rule del priority 1", "rule del priority 1")
	thaw()
	assertProtected(first, "10.0.101.1")

	second := addCustomer(c, 2, "office")
	box.Reload(protecting(`[office, "cust*", edge]`, "[office]"))
	assertProtected(second, "10.0.102.1")
	waitPing(c.Lab, c.Host, "10.0.101.1")
	waitCounter(c.Lab, box, "drop_firewall", 1)
}
