//go:build bench

package bench

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/test/lab"
)

// ourAS is in no path of the tables used here, so no route is taken for a loop.
const ourAS = 65432

// routingTable is an MRT file and what a route server should make of it.
type routingTable struct {
	*bgp.Dump
	exits    []netip.Addr
	locators int
}

func readTable(t *testing.T, r io.Reader, keep func(bgp.DumpPeer) bool) routingTable {
	t.Helper()
	table := routingTable{Dump: bgp.NewDump(keep)}
	if _, err := table.Read(r); err != nil {
		t.Fatal(err)
	}
	core := fib.New(fib.Options{Range: fib.DefaultRange(), Core: &fib.CoreOptions{}})
	for route := range table.Routes() {
		core.Apply(route)
	}
	locators, err := core.CoreChanges()
	if err != nil {
		t.Fatal(err)
	}
	table.locators = len(locators)
	for _, e := range core.Exits() {
		table.exits = append(table.exits, e.Address)
	}
	return table
}

func readFullTable(t *testing.T) routingTable {
	t.Helper()
	file, err := os.Open(fullTable(t))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	return readTable(t, file, nil)
}

// routesToExits returns a line for each exit, in which %s stands for it.
func (table routingTable) routesToExits(format string) (lines []string) {
	for _, exit := range table.exits {
		lines = append(lines, fmt.Sprintf(format, exit))
	}
	return lines
}

// replay announces the table from a node until the trial ends.
func (table routingTable) replay(r *trial, node string, self lab.Peer, to bgp.Neighbor) *bgp.Announcer {
	r.t.Helper()
	to.ASN, to.Feed = ourAS, true
	if self.ASN != ourAS {
		to.NextHop = self.Address
	}
	announcer, err := table.Replay(bgp.Options{ASN: self.ASN, RouterID: self.Address, Neighbors: []bgp.Neighbor{to}, Enter: r.Node(node).Do})
	r.check(err)
	r.Cleanup(announcer.Close)
	return announcer
}

// feed is the UPDATEs of a table as `asnfwd replay` sends them, kept so that
// sending them again takes no work away from what is being measured.
type feed struct {
	from    lab.Peer
	updates []byte
	// last is a prefix of the last UPDATE.
	last string
}

// record returns the table as a peer would send it: unchanged over iBGP, and
// over eBGP with the peer as the exit.
func (table routingTable) record(t *testing.T, from lab.Peer) feed {
	t.Helper()
	r := newTrial(t, lab.Topology{Links: []lab.Link{lab.Cable("from eth0 10.0.0.1/24", "to eth0 10.0.0.2/24")}})
	defer r.end()
	listener := r.Node("to").Listen("10.0.0.2:179")
	table.replay(r, "from", from, bgp.Neighbor{Address: netip.MustParseAddr("10.0.0.2")})
	conn, err := listener.Accept()
	r.check(err)
	defer conn.Close()
	in := bufio.NewReader(conn)
	r.check(openSession(conn, in, lab.Peer{Address: netip.MustParseAddr("10.0.0.2"), ASN: ourAS}))
	f := feed{from: from}
	var last []byte
	for {
		message, err := readMessage(in)
		r.check(err)
		if len(message) == len(endOfRIB) {
			break
		}
		f.updates, last = append(f.updates, message...), message
	}
	parsed, err := gobgp.ParseBGPMessage(last)
	r.check(err)
	f.last = parsed.Body.(*gobgp.BGPUpdate).NLRI[0].String()
	return f
}

var endOfRIB = onWire(gobgp.NewEndOfRib(gobgp.RF_IPv4_UC))

func onWire(m *gobgp.BGPMessage) []byte {
	b, err := m.Serialize()
	if err != nil {
		panic(err)
	}
	return b
}

func announcement(prefix netip.Prefix, exit netip.Addr, path ...uint32) []byte {
	return onWire(gobgp.NewBGPUpdateMessage(nil, []gobgp.PathAttributeInterface{
		gobgp.NewPathAttributeOrigin(0),
		gobgp.NewPathAttributeAsPath([]gobgp.AsPathParamInterface{gobgp.NewAs4PathParam(gobgp.BGP_ASPATH_ATTR_TYPE_SEQ, path)}),
		gobgp.NewPathAttributeNextHop(exit.String()),
		gobgp.NewPathAttributeLocalPref(100),
	}, []*gobgp.IPAddrPrefix{gobgp.NewIPAddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())}))
}

func readMessage(in *bufio.Reader) ([]byte, error) {
	head, err := in.Peek(gobgp.BGP_HEADER_LENGTH)
	if err != nil {
		return nil, err
	}
	message := make([]byte, binary.BigEndian.Uint16(head[16:]))
	_, err = io.ReadFull(in, message)
	return message, err
}

// openSession asks for a hold time of 0, so that it need send no keepalives.
func openSession(conn net.Conn, in *bufio.Reader, self lab.Peer) error {
	open := gobgp.NewBGPOpenMessage(uint16(self.ASN), 0, self.Address.String(), []gobgp.OptionParameterInterface{
		gobgp.NewOptionParameterCapability([]gobgp.ParameterCapabilityInterface{
			gobgp.NewCapMultiProtocol(gobgp.RF_IPv4_UC), gobgp.NewCapFourOctetASNumber(self.ASN), gobgp.NewCapGracefulRestart(false, false, 0, nil),
		}),
	})
	for _, ours := range []*gobgp.BGPMessage{open, gobgp.NewBGPKeepAliveMessage()} {
		if _, err := conn.Write(onWire(ours)); err != nil {
			return err
		}
		theirs, err := readMessage(in)
		if err != nil {
			return err
		}
		if theirs[18] != ours.Header.Type {
			return fmt.Errorf("the answer is % x", theirs[18:])
		}
	}
	return nil
}

// session is an established session that has not sent its feed yet.
type session struct {
	net.Conn
	feed
	busy sync.WaitGroup
}

// connect opens a session from a node to the server, and ignores what comes back over it.
func (f feed) connect(r *trial, node string) *session {
	r.t.Helper()
	s := &session{feed: f}
	r.Wait("a BGP session with the server", func() (err error) {
		if s.Conn, err = r.Node(node).DialContext(r.t.Context(), "tcp4", serverAddress+":179"); err != nil {
			return err
		}
		if err = openSession(s, bufio.NewReader(s), f.from); err != nil {
			s.Close()
		}
		return err
	})
	s.busy.Go(func() { _, _ = io.Copy(io.Discard, s) })
	r.Cleanup(func() {
		s.Close()
		s.busy.Wait()
	})
	return s
}

// send starts to write the feed, then any further UPDATEs, then End-of-RIB. A
// failure shows as routes that never arrive.
func (s *session) send(further ...[]byte) {
	parts := net.Buffers(slices.Concat([][]byte{s.updates}, further, [][]byte{endOfRIB}))
	s.busy.Go(func() { _, _ = parts.WriteTo(s.Conn) })
}
