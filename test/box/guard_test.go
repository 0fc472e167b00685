package box

import (
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

func TestTheGuardDropsAndCounts(t *testing.T) {
	t.Parallel()
	eachVariant(t, func(t *testing.T, v variant) {
		c := startChain(t, v.options())
		edge, core := hostWire(c), tap(c.Node("r1"), "box1", c.Node("box1"), "core")
		good := datagram(host, server, 1, 10)
		broken := func(at int, value byte) []byte {
			p := slices.Clone(good)
			p[at] = value
			return withTTL(p, 64)
		}
		badChecksum := datagram(host, server, 1, 10, withOption(148, 0, 0))
		badChecksum[11]++
		counted := map[string]uint64{}
		for _, p := range []struct {
			by      wire
			packet  []byte
			counter string
		}{
			// From the edge nothing is restored, and no locator can be reached.
			{edge, wrapped(host, lab.ServerLocator, good), "drop_plain_into_range"},
			{edge, wrapped(host, lab.HostLocator, datagram(host, "10.0.1.1", 1, 10)), "drop_plain_into_range"},
			{edge, datagram(host, lab.ServerLocator, 1, 10, withOption(0xde, 10, 0, 1, 1, 1, 0)), "drop_plain_into_range"},
			{edge, datagram(host, lab.ServerLocator, 1, 10), "drop_plain_into_range"},

			{core, wrapped("10.0.1.1", lab.HostLocator, datagram(server, host, 1, 10)), "drop_source_mismatch"},
			{core, wrapped(server, lab.HostLocator, datagram(server, "198.51.100.254", 1, 10)), "drop_restored_local"},
			{core, wrapped("10.0.1.1", lab.ServerLocator, datagram("10.0.1.1", server, 1, 10)), "drop_same_locator"},
			{core, datagram(server, lab.HostLocator, 1, 10), "drop_plain_into_range"},

			{edge, good[:19], "drop_malformed"},
			{edge, good[:30], "drop_malformed"},
			{edge, broken(0, 0x44), "drop_malformed"},
			{edge, broken(0, 0x65), "drop_malformed"},
			{edge, broken(3, 19), "drop_malformed"},
			{edge, append(good[:10:10], append([]byte{0, 0}, good[12:]...)...), "drop_malformed"},
			{edge, badChecksum, "drop_malformed"},
			{core, wrapped(server, lab.HostLocator, datagram(server, host, 1, 10)[:25]), "drop_malformed"},
		} {
			p.by.send(p.packet)
			counted[p.counter]++
			waitCounter(c.Lab, c.Boxes[0], p.counter, counted[p.counter])
		}
		// A good packet gets through after them, and is the only one to.
		edge.send(datagram(host, server, 2, 10, withOption(148, 0, 0)))
		waitPacket(core.Capture, 2)
		if n := count(core.Capture, received(1)) + count(edge.Capture, received(1)); n > 0 {
			t.Errorf("%d packets got past the box", n)
		}
		for name, n := range c.Boxes[0].Status().Counters {
			if strings.HasPrefix(name, "drop_") && n != counted[name] {
				t.Errorf("%s is %d, want %d", name, n, counted[name])
			}
		}
	})
}

func TestNothingLoopsOrLeaksWhenRoutesAreWrong(t *testing.T) {
	t.Parallel()
	eachVariant(t, func(t *testing.T, v variant) {
		c := startChain(t, v.options())
		box, edge, core := c.Node("box1"), hostWire(c), tap(c.Node("r1"), "box1", c.Node("box1"), "core")

		box.IP("route add default via 10.0.1.1")
		core.send(datagram("10.0.1.1", "100.64.9.9", 1, 10))
		waitCounter(c.Lab, c.Boxes[0], "drop_back_to_core", 1)

		// The route to the locators comes and goes under traffic, with a
		// default toward the edge waiting behind it.
		box.IP("route replace default via " + host)
		stream := c.Host.Stream(2000, serverAddress)
		for range 10 {
			box.IP("route del 11.0.0.0/8")
			stream.Continue(20)
			box.IP("route add 11.0.0.0/8 via 10.0.1.1")
			stream.WaitAt("server", serverAddress)
		}
		stream.Stop()
		waitCounter(c.Lab, c.Boxes[0], "drop_locator_not_by_core", 1)
		if n := count(edge.Capture, func(f lab.Frame) bool { return f.Destination().String() == lab.ServerLocator }); n > 0 {
			t.Errorf("%d translated packets left by the edge port", n)
		}

		box.IP("route del default", "route del 11.0.0.0/8")
		waitWarning(c.Lab, c.Boxes[0], "no route toward the locators", true)
		if out := seen(c.Host, "ping", "-n", "-c1", "-W20", server); !strings.Contains(out, "From 198.51.100.254 icmp_seq=1 Destination Net Unreachable") {
			t.Error(out)
		}
	})
}

// On TUN the forward chain sees each packet plain at both boxes.
func TestNftablesFiltersApplyOnTUN(t *testing.T) {
	t.Parallel()
	c := startChain(t, variant{"tun", "ipip", 20}.options())
	from, at := hostWire(c), c.Server.Capture("eth0")
	for _, box := range c.Boxes {
		box.Node.NFT(`table ip t {
			chain c {
				type filter hook forward priority 0; policy drop
				iifname "edge" oifname "asnfwd*" ip id 1 udp dport 9 drop
				iifname "asnfwd-rx" oifname "edge" ip id 2 udp dport 9 drop
				oifname "asnfwd*" accept
				iifname "asnfwd-rx" accept
			}
		}`)
	}
	from.send(datagram(host, server, 1, 10), datagram(host, server, 2, 10), datagram(host, server, 3, 10))
	waitPacket(at, 3)
	if n := count(at, received(1)) + count(at, received(2)); n > 0 {
		t.Errorf("%d packets slipped past a filter", n)
	}
}
