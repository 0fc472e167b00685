//go:build bench

package bench

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/test/lab"
)

var chainInside = []string{"10.0.0.0/16", "100.64.2.0/24", "198.51.100.0/24", "203.0.113.0/24"}

// startInternetChain starts a chain whose server owns every address outside it. In the
// plain chain, the four middle hops have the table in their kernels. Boxes learn it from a
// route server beside r1. Addresses that the table lacks take a default route.
func startInternetChain(t *testing.T, datapath, table string) *lab.Chain {
	c := newBenchChain(t, datapath)
	c.Patience = 5 * time.Minute
	c.Add(lab.Topology{Internet: []string{"server"}, Inside: chainInside})
	c.Node("r3").IP("route replace default via "+lab.ServerAddress, "route add 198.51.100.0/24 via 100.64.2.1")
	c.Node("box2").IP("route add default via 100.64.2.2")
	if datapath == "" {
		c.Node("box1").IP("route add default via 10.0.1.1")
		c.Node("r1").IP("route replace default via 10.0.12.2")
		if table != "" {
			fillKernels(t, c)
		}
		return c
	}
	c.Node("r1").IP("route add 11.0.0.0/8 via 10.0.12.2")
	configs := []string{strings.Replace(c.BoxConfig(0), "203.0.113.0/24", "0.0.0.0/0", 1), c.BoxConfig(1)}
	if table != "" {
		c.Add(lab.Topology{
			Links:  []lab.Link{lab.Cable("rs eth0 10.0.0.2/24", "r1 rs 10.0.0.1/24")},
			Routes: map[string][]string{"rs": {"10.0.0.0/16 via 10.0.0.1"}, "r2": {"10.0.0.0/24 via 10.0.12.1"}},
		})
		c.Node("rs").StartAsnfwd(daemonConfig("10.0.0.2", asRouteServer, "10.0.0.1 feed", "10.0.1.2 box", "10.0.2.2 box"))
		c.Node("r1").Start(lab.FastBinary(t), "replay", table, "--to", "10.0.0.2", "--asn", fmt.Sprint(ourAS), "--next-hop", "100.64.2.2")
		for i := range configs {
			configs[i] = daemonConfig(fmt.Sprintf("10.0.%d.2", i+1), configs[i], "10.0.0.2 feed")
		}
	}
	for i, config := range configs {
		c.Boxes = append(c.Boxes, c.Node(fmt.Sprint("box", i+1)).StartAsnfwd(config))
	}
	for _, box := range c.Boxes {
		box.WaitReady()
		if table != "" {
			c.Wait("a full table", func() error { return lab.Equal(box.Status().Prefixes > 890_000, true) })
		}
	}
	return c
}

func fillKernels(t *testing.T, c *lab.Chain) {
	var prefixes []netip.Prefix
	for route := range readFullTable(t).Routes() {
		prefixes = append(prefixes, route.Prefix)
	}
	// In address order the kernel would rebuild its trie over and over.
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(prefixes), func(i, j int) { prefixes[i], prefixes[j] = prefixes[j], prefixes[i] })
	for node, gateway := range map[string]string{"box1": "10.0.1.1", "r1": "10.0.12.2", "r2": "10.0.2.2", "box2": "100.64.2.2"} {
		lines := make([]string, len(prefixes))
		for i, p := range prefixes {
			lines[i] = fmt.Sprintf("route replace %v via %s", p, gateway)
		}
		c.Node(node).IP(lines...)
	}
}

// spreadAddresses draws addresses from the whole unicast space outside the chain.
func spreadAddresses(random *rand.Rand, count int) (all []netip.Addr) {
	excluded := append([]string{"11.0.0.0/8", "127.0.0.0/8"}, chainInside...)
	for len(all) < count {
		a := netip.AddrFrom4([4]byte{byte(1 + random.IntN(223)), byte(random.Uint32()), byte(random.Uint32()), 1})
		if !slices.ContainsFunc(excluded, func(p string) bool { return netip.MustParsePrefix(p).Contains(a) }) {
			all = append(all, a)
		}
	}
	return all
}

// roundTrips pings each address in turn, and returns the times in microseconds.
func roundTrips(from *lab.Node, addresses []netip.Addr) (times []float64) {
	from.Must(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMP)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		if err := unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 5}); err != nil {
			return err
		}
		request, reply := append([]byte{8, 0, 0xf7, 0xff}, make([]byte, 60)...), make([]byte, 200)
		for _, a := range addresses {
			began := time.Now()
			if err := unix.Sendto(fd, request, 0, &unix.SockaddrInet4{Addr: a.As4()}); err != nil {
				return err
			}
			for err = unix.EINTR; errors.Is(err, unix.EINTR); {
				_, err = unix.Read(fd, reply)
			}
			times = append(times, float64(time.Since(began).Nanoseconds())/1e3)
			if err != nil {
				return fmt.Errorf("no answer from %v: %w", a, err)
			}
			if netip.AddrFrom4([4]byte(reply[12:])) != a || reply[20] != 0 {
				return fmt.Errorf("%v: not its echo reply: %x", a, reply[:28])
			}
		}
		return nil
	})
	return times
}

func TestChainRoundTripTime(t *testing.T) {
	table := fullTable(t)
	ping := func(name, datapath, table string) contender {
		c := startInternetChain(t, datapath, table)
		c.Host.WaitReach("server", lab.ServerAddress)
		// Each round has new addresses, the same for every contender.
		random := rand.New(rand.NewPCG(1, 2))
		return contender{name, func() []float64 {
			times := roundTrips(c.Host, spreadAddresses(random, 3000))
			return []float64{quantile(times, 0.5), quantile(times, 0.99)}
		}}
	}
	m := compare("Round-trip time through the chain, to 3,000 addresses a round", []string{"median, µs", "99th percentile, µs"}, 9,
		ping("plain, table empty", "", ""), ping("plain, table full", "", table),
		ping("xdp, table empty", "xdp", ""), ping("xdp, table full", "xdp", table),
		ping("tun, table empty", "tun", ""), ping("tun, table full", "tun", table))
	for _, state := range []string{"table empty", "table full"} {
		atMost("XDP's median to plain, "+state, m["xdp, "+state][0]/m["plain, "+state][0], 1.2)
	}
}
