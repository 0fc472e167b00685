package fabriclab

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/test/lab"
)

// Hop is a frame on a link.
type Hop struct {
	From, To string
	Frame    []byte
}

// Taps captures every link of a fabric.
//
// XDP takes a frame before any capture sees it, and hides what it sends. So each
// link is read where a portable node sends or receives on it, and a link between
// two nodes on XDP shows nothing.
type Taps struct {
	f        *Fabric
	captures map[[2]string]*lab.Capture
}

// Tap starts capturing.
func (f *Fabric) Tap() *Taps {
	f.t.Helper()
	t := &Taps{f, map[[2]string]*lab.Capture{}}
	for _, cable := range f.Cables {
		if !slices.Contains(f.Portable, cable[0]) {
			slices.Reverse(cable[:])
		}
		t.captures[cable] = f.Node(cable[0]).Capture(cable[1])
	}
	return t
}

// Trace sends a datagram from a host to another, and returns its frames in the
// order of their links.
func (t *Taps) Trace(from, to, address string) (hops []Hop) {
	t.f.t.Helper()
	mark := []byte(rand.Text())
	server := t.f.Node(to).ListenUDP(net.JoinHostPort(address, "0"))
	defer server.Close()
	conn, err := t.f.Node(from).DialContext(context.Background(), "udp", server.LocalAddr().String())
	if err == nil {
		defer conn.Close()
		_, err = conn.Write(mark)
	}
	if err == nil {
		err = Receive(server, t.f.Patience, make([]byte, len(mark)))
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.f.t.Errorf("a datagram from %s did not reach %s", from, to)
	} else if err != nil {
		t.f.t.Fatalf("from %s to %s: %v", from, to, err)
	}
	var seen []Hop
	for cable, capture := range t.captures {
		for _, frame := range capture.Frames() {
			if !frame.Outgoing {
				seen = append(seen, Hop{cable[1], cable[0], frame.Data})
			} else {
				seen = append(seen, Hop{cable[0], cable[1], frame.Data})
			}
		}
	}
	seen = slices.DeleteFunc(seen, func(h Hop) bool { return !bytes.Contains(h.Frame, mark) })
	for at := "s" + from[1:2]; len(seen) > 0; {
		// Frames that do not join up are listed too, for the caller to wonder at.
		i := max(0, slices.IndexFunc(seen, func(h Hop) bool { return h.From == at }))
		at, hops = seen[i].To, append(hops, seen[i])
		seen = slices.Delete(seen, i, i+1)
	}
	return hops
}

// Nodes returns the nodes that hops lead through, as in "s1 r1 s2".
func Nodes(hops []Hop) string {
	var nodes []string
	for _, h := range hops {
		nodes = slices.Compact(append(nodes, h.From, h.To))
	}
	return strings.Join(nodes, " ")
}

// EtherType returns that of the frame.
func (h Hop) EtherType() uint16 { return binary.BigEndian.Uint16(h.Frame[12:]) }

// Receive reads one datagram, or gives up.
func Receive(conn *net.UDPConn, patience time.Duration, into []byte) error {
	err := conn.SetReadDeadline(time.Now().Add(patience))
	if err == nil {
		_, err = conn.Read(into)
	}
	return err
}
