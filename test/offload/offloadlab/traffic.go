package offloadlab

import (
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

// StartSoftflowd has the switch export the host's flows to rs1, in NetFlow 9 or
// IPFIX (version 10).
func (n *Network) StartSoftflowd(version string) {
	n.Switch.Start(need.Program(n.t, "softflowd"), "-d", "-i", "eth0", "-v", version, "-n", ServerAddresses[0]+":6343", "-m", "65536",
		"-t", "maxlife=1", "-t", "udp=1", "-t", "expint=1", "-c", filepath.Join(n.Switch.Dir, "softflowd.ctl"))
}

// Zipf draws the destinations of some packets: one address in each of a model's
// prefixes, of which the nth busiest gets about 1/n^1.1 of the first one's packets.
func Zipf(random *rand.Rand, model tables.Model, packets int) []netip.Addr {
	var addresses []netip.Addr
	for _, p := range model.Prefixes() {
		addresses = append(addresses, tables.AddressIn(random, p))
	}
	random.Shuffle(len(addresses), func(i, j int) { addresses[i], addresses[j] = addresses[j], addresses[i] })
	zipf, drawn := rand.NewZipf(random, 1.1, 1, uint64(len(addresses)-1)), make([]netip.Addr, packets)
	for i := range drawn {
		drawn[i] = addresses[zipf.Uint64()]
	}
	return drawn
}

// Reporter stands in for a router's sFlow agent, so that a test decides which
// destinations seem busy. It reports four times a second until the test ends.
type Reporter struct{ datagrams atomic.Pointer[[][]byte] }

// StartReporter reports from a node to the port 6343 of some route servers.
func StartReporter(t lab.T, from *lab.Node, servers ...string) *Reporter {
	r, socket, done := new(Reporter), from.ListenUDP("0.0.0.0:0"), make(chan struct{})
	r.Report()
	var sending sync.WaitGroup
	sending.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(250 * time.Millisecond):
			}
			for _, server := range lab.Addrs(servers...) {
				for _, d := range *r.datagrams.Load() {
					_, _ = socket.WriteToUDPAddrPort(d, netip.AddrPortFrom(server, 6343)) // The route server may be away.
				}
			}
		}
	})
	t.Cleanup(func() {
		close(done)
		sending.Wait()
	})
	return r
}

// Report replaces the busy destinations. One that is repeated is that much busier.
func (r *Reporter) Report(busy ...netip.Addr) {
	words := func(b []byte, values ...int) []byte {
		for _, v := range values {
			b = binary.BigEndian.AppendUint32(b, uint32(v))
		}
		return b
	}
	counts := map[netip.Addr]int{}
	for _, to := range busy {
		counts[to]++
	}
	var datagrams [][]byte
	for part := range slices.Chunk(slices.SortedFunc(maps.Keys(counts), netip.Addr.Compare), 12) {
		d := words(nil, 5, 1, 0, 0, 0, 0, len(part))
		for _, to := range part {
			// One flow sample, whose record has the parsed fields of an IPv4 or IPv6 packet.
			record := words(slices.Concat(words(nil, 1000, 17), to.AsSlice(), to.AsSlice()), 0, 0, 0, 0)
			d = append(words(d, 1, 40+len(record), 0, 1, 1024*counts[to], 0, 0, 1, 2, 1, 3+int(lab.FamilyOf(to)), len(record)), record...)
		}
		datagrams = append(datagrams, d)
	}
	r.datagrams.Store(&datagrams)
}
