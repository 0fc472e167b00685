package box

import (
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

func TestTheGuardDropsAndCounts(t *testing.T) {
	t.Parallel()
	everyVariant(t, func(t *testing.T, v variant) {
		host, server := v.ends()
		c := startChain(t, v.options())
		edge, core := hostWire(c), coreWire(c)
		hostLocator, serverLocator, router := v.in(lab.HostLocator), v.in(lab.ServerLocator), v.in("10.0.1.1")
		good := datagram(host, server, 1, 10)
		broken := func(at int, value byte) []byte {
			p := slices.Clone(good)
			p[at] = value
			return withTTL(p, 64)
		}
		badChecksum := datagram(host, server, 1, 10, withOption(148, 0, 0))
		badChecksum[11]++
		counted := map[string]uint64{}
		type attempt struct {
			by      wire
			packet  []byte
			counter string
		}
		malformed := []attempt{
			{edge, broken(3, 19), "drop_malformed"},
			{edge, append(good[:10:10], append([]byte{0, 0}, good[12:]...)...), "drop_malformed"},
			{edge, badChecksum, "drop_malformed"},
		}
		if v.ipv6() {
			malformed = []attempt{
				{edge, broken(5, 19), "drop_malformed"},
				{edge, datagram("::", server, 1, 10), "drop_martian"},
				{edge, datagram("ff02::1", server, 1, 10), "drop_martian"},
				{edge, datagram(host, "::2", 1, 10), "drop_martian"},
				{core, wrapped(server, hostLocator, datagram(server, "fe80::1", 1, 10)), "drop_martian"},
				{core, wrapped(server, hostLocator, datagram(server, "ff02::1", 1, 10)), "drop_martian"},
			}
		}
		for _, p := range append([]attempt{
			// From the edge nothing is restored, and no locator can be reached.
			{edge, wrapped(host, serverLocator, good), "drop_plain_into_range"},
			{edge, wrapped(host, hostLocator, datagram(host, router, 1, 10)), "drop_plain_into_range"},
			{edge, datagram(host, serverLocator, 1, 10, withOption(0xde, 10, 0, 1, 1, 1, 0)), "drop_plain_into_range"},
			{edge, datagram(host, serverLocator, 1, 10), "drop_plain_into_range"},

			{core, wrapped(router, hostLocator, datagram(server, host, 1, 10)), "drop_source_mismatch"},
			{core, wrapped(server, hostLocator, datagram(server, v.in("198.51.100.254"), 1, 10)), "drop_restored_local"},
			{core, wrapped(router, serverLocator, datagram(router, server, 1, 10)), "drop_same_locator"},
			{core, datagram(server, hostLocator, 1, 10), "drop_plain_into_range"},

			{edge, good[:19], "drop_malformed"},
			{edge, good[:30], "drop_malformed"},
			{edge, broken(0, 0x44), "drop_malformed"},
			{edge, broken(0, either[byte](v, 0x65, 0x45)), "drop_malformed"},
			{core, wrapped(server, hostLocator, datagram(server, host, 1, 10)[:25]), "drop_malformed"},
		}, malformed...) {
			p.by.send(p.packet)
			counted[p.counter]++
			waitCounter(c.Lab, c.Boxes[0], p.counter, counted[p.counter])
		}
		// A good packet gets through after them, and is the only one to.
		edge.send(datagram(host, server, 2, 10, withOption(148, 0, 0)))
		waitPacket(core.Capture, 2)
		n := count(core.Capture, received(1)) + count(edge.Capture, received(1))
		if n > 0 {
			t.Errorf("%d packets got past the box", n)
		}
		for name, n := range counters(c.Boxes[0]) {
			if strings.HasPrefix(name, "drop_") && n != counted[name] {
				t.Errorf("%s is %d, want %d", name, n, counted[name])
			}
		}
	})
}

func TestNothingLoopsOrLeaksWhenRoutesAreWrong(t *testing.T) {
	t.Parallel()
	everyVariant(t, func(t *testing.T, v variant) {
		host, server := v.ends()
		c := startChain(t, v.options())
		box, edge, core := c.Node("box1"), hostWire(c), coreWire(c)
		ip := func(lines ...string) { box.IP(v.family().Texts(lines...)...) }

		ip("route add default via 10.0.1.1")
		core.send(datagram(v.in("10.0.1.1"), v.in("100.64.9.9"), 1, 10))
		waitCounter(c.Lab, c.Boxes[0], "drop_back_to_core", 1)

		// The route to the locators comes and goes under traffic, with a
		// default toward the edge waiting behind it.
		ip("route replace default via " + host)
		stream := c.Host.Stream(2000, serverOf(c))
		for range 10 {
			ip("route del 11.0.0.0/8")
			stream.Continue(20)
			ip("route add 11.0.0.0/8 via 10.0.1.1")
			stream.WaitAt("server", serverOf(c))
		}
		stream.Stop()
		waitCounter(c.Lab, c.Boxes[0], "drop_locator_not_by_core", 1)
		n := count(edge.Capture, func(f lab.Frame) bool { return f.Destination().String() == v.in(lab.ServerLocator) })
		if n > 0 {
			t.Errorf("%d translated packets left by the edge port", n)
		}

		ip("route del default", "route del 11.0.0.0/8")
		waitWarning(c.Lab, c.Boxes[0], "no route toward the locators", true)
		out := seen(c.Host, "ping", "-n", "-c1", "-W20", server)
		if !strings.Contains(out, v.in("From 198.51.100.254 icmp_seq=1 Destination ")+either(v, "Net Unreachable", "unreachable: No route")) {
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
	n := count(at, received(1)) + count(at, received(2))
	if n > 0 {
		t.Errorf("%d packets slipped past a filter", n)
	}
}
