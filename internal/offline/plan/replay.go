package plan

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"runtime/debug"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/internal/human"
)

// Replay announces a table to the one neighbor in o until ctx ends, and says
// on out each time that all of it has been sent.
func Replay(ctx context.Context, dump *bgp.Dump, o bgp.Options, out io.Writer) error {
	to, prefixes := o.Neighbors[0], dump.Len()
	if prefixes == 0 {
		return errors.New("the input leaves no IPv4 routes to announce; `asnfwd plan` shows what it holds")
	}
	if !o.RouterID.IsValid() {
		var err error
		if o.RouterID, err = sourceAddress(to); err != nil {
			return err
		}
	}
	announcer, err := dump.Replay(o)
	if err != nil {
		// The speaker words its advice for the configuration file.
		return errors.New(strings.NewReplacer("bgp.listen", "--listen", `set listen: "off"`, "leave --listen out").Replace(err.Error()))
	}
	defer announcer.Close()
	// From here on it mostly idles, and no collection would come by itself.
	debug.FreeOSMemory()
	o.Log.Info("waiting for a BGP session", "neighbor", to.Address, "prefixes", prefixes)

	ticker := time.NewTicker(100 * time.Millisecond)
	defer ticker.Stop()
	var served uint64
	var lastError string
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		n := announcer.Neighbors()[0]
		if n.Sessions > served && n.Sent == prefixes {
			served = n.Sessions
			fmt.Fprintf(out, "announced %s to %s; they stay until this is stopped\n", human.Count(prefixes, "prefix"), to.Address)
		}
		if n.Sessions == 0 && n.LastError != lastError {
			lastError = n.LastError
			o.Log.Warn("no session yet; trying again", "neighbor", to.Address, "reason", lastError)
		}
	}
}

// sourceAddress returns the address that a connection to n would come from.
// Connecting a UDP socket asks the kernel, and sends nothing.
func sourceAddress(n bgp.Neighbor) (netip.Addr, error) {
	if n.LocalAddress.IsValid() {
		return n.LocalAddress, nil
	}
	conn, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(n.Address, n.Port)))
	if err != nil {
		return netip.Addr{}, fmt.Errorf("--to: no route to %s; check the address, or add a route", n.Address)
	}
	defer conn.Close()
	local, _ := conn.LocalAddr().(*net.UDPAddr)
	return local.AddrPort().Addr().Unmap(), nil
}
