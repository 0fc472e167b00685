package firewall

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// retry is the time between attempts at a table that could not be written.
const retry = time.Second

// listen subscribes to the news of nftables, since `nft flush ruleset` starts
// most rule files, and to that of links, since VRRP makes macvlans at any time.
func (f *firewall) listen() error {
	for _, s := range []struct {
		family int
		groups uint32
	}{{unix.NETLINK_NETFILTER, 1 << (unix.NFNLGRP_NFTABLES - 1)}, {unix.NETLINK_ROUTE, unix.RTMGRP_LINK}} {
		c, err := netlink.Dial(s.family, &netlink.Config{Groups: s.groups})
		if err != nil {
			return fmt.Errorf("listening for changes: %w", err)
		}
		// News that is lost costs a needless write, whose own news must then fit.
		_ = c.SetReadBuffer(socketBuffer)
		f.watch = append(f.watch, c)
	}
	return nil
}

func (f *firewall) follow() {
	for i, stale := range []func(netlink.Message) bool{f.tampers, f.movesSides} {
		f.running.Go(func() {
			for open := true; open; {
				_ = f.watch[i].SetReadDeadline(time.Now().Add(retry))
				news, err := f.watch[i].Receive()
				open = f.repair(func() bool {
					if errors.Is(err, os.ErrDeadlineExceeded) {
						return f.fault != nil
					}
					return err != nil || slices.ContainsFunc(news, stale)
				})
			}
		})
	}
}

// repair writes the table if needed says so, and reports whether to go on.
func (f *firewall) repair(needed func() bool) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed || !needed() {
		return !f.closed
	}
	err := explain(f.write(f.settings))
	if err == nil {
		f.log.Info("wrote the firewall's table again, after a change to it or to the ports")
	} else if f.fault == nil {
		f.log.Error("the hosts inside may be exposed", "error", err)
	}
	f.fault = err
	return true
}

// tampers reports whether news is of somebody else's change to our table. That
// of a table, chain, rule, set or object names the table in attribute 1.
func (f *firewall) tampers(m netlink.Message) bool {
	const header = 4 // struct nfgenmsg
	if m.Header.PID == f.main.portID || len(m.Data) < header || m.Data[0] != byte(mainTable.Family) {
		return false
	}
	attributes, _ := netlink.UnmarshalAttributes(m.Data[header:])
	return slices.ContainsFunc(attributes, func(a netlink.Attribute) bool {
		return a.Type == unix.NFTA_TABLE_NAME && unix.ByteSliceToString(a.Data) == mainTable.Name
	})
}

func (f *firewall) movesSides(netlink.Message) bool {
	sides, err := f.readSides(f.settings)
	return err != nil || !slices.Equal(sides, f.sides)
}
