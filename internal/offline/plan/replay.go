package plan

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"runtime/debug"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/mrt"
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/bgp/standalone"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/human"
)

// Replay announces a table to the one neighbor in o until ctx ends, and says
// on out each time that all of it has been sent.
func Replay(ctx context.Context, dump *mrt.Dump, o speaker.Options, out io.Writer) error {
	to := o.Neighbors[0]
	var tables []*rib.Table
	var prefixes [wire.NumFamilies]int
	for f := range wire.AllFamilies.All() {
		prefixes[f] = dump.Len(f)
		if prefixes[f] > 0 {
			tables = append(tables, dump.Table(f))
		}
	}
	if !o.RouterID.IsValid() {
		var err error
		if o.RouterID, err = routerID(to); err != nil {
			return err
		}
	}
	announcer, err := standalone.Replay(o, tables...)
	if err != nil {
		// The speaker words its advice for the configuration file.
		return errors.New(strings.NewReplacer("bgp.listen", "--listen", `set listen: "off"`, "leave --listen out").Replace(err.Error()))
	}
	defer announcer.Close()
	// From here on it mostly idles, and no collection would come by itself.
	debug.FreeOSMemory()
	total := prefixes[wire.IPv4] + prefixes[wire.IPv6]
	o.Log.Info("waiting for a BGP session", "neighbor", to.Address, "prefixes", total)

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
		taken := 0
		for f := range n.Families.All() {
			taken += prefixes[f]
		}
		sent := n.Total().Sent
		if n.Sessions > served && n.State == "established" && sent+int(n.Unsent) >= taken {
			served = n.Sessions
			if taken < total {
				o.Log.Warn("the speaker takes only one address family, so the other is left out", "prefixes", total-taken)
			}
			fmt.Fprintf(out, "announced %s to %s; they stay until this is stopped\n", human.Count(sent, "prefix"), to.Address)
		}
		if n.Sessions == 0 && n.LastError != lastError {
			lastError = n.LastError
			o.Log.Warn("no session yet; trying again", "neighbor", to.Address, "reason", lastError)
		}
	}
}

// routerID is the address that a connection to n would come from or, in IPv6,
// its low 32 bits.
func routerID(n policy.Neighbor) (netip.Addr, error) {
	local, err := sourceAddress(n)
	if !local.Is6() {
		return local, err
	}
	b := local.As16()
	return wire.IDAddr(max(binary.BigEndian.Uint32(b[12:]), 1)), nil
}

// sourceAddress asks the kernel by connecting a UDP socket, which sends nothing.
func sourceAddress(n policy.Neighbor) (netip.Addr, error) {
	if n.LocalAddress.IsValid() {
		return n.LocalAddress, nil
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(n.Address, n.Port)))
	if err != nil {
		return netip.Addr{}, fmt.Errorf("--to: no route to %s; check the address, or add a route", n.Address)
	}
	defer conn.Close()
	local, _ := conn.LocalAddr().(*net.UDPAddr)
	return local.AddrPort().Addr().Unmap(), nil
}
