package firewall

import (
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// retryInterval is the time between attempts at a table that could not be written.
const retryInterval = time.Second

// watch follows the nftables ruleset, since most rule files start with `flush
// ruleset`, and the links, since VRRP makes macvlans at any time.
func (f *firewall) watch() (err error) {
	f.rulesetWatcher, err = linux.Watch(unix.NETLINK_NETFILTER, linux.NFTablesGroup, func(datagram []byte) {
		f.repairIf(func() bool { return datagram == nil || f.conn.ChangedByOthers(mainTable, datagram) })
	})
	if err == nil {
		f.linkWatcher, err = linux.Watch(unix.NETLINK_ROUTE, unix.RTMGRP_LINK, func([]byte) { f.repairIf(f.linksChanged) })
	}
	return err
}

// repairIf writes the tables again if needed says so.
func (f *firewall) repairIf(needed func() bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.active || !needed() {
		return
	}
	err := explain(f.write(f.settings))
	switch {
	case err == nil:
		f.log.Info("wrote the firewall's table again, after a change to it or to the ports")
	case f.fault == nil:
		f.log.Error("the hosts inside may be exposed", "error", err)
	}
	f.fault = err
	if err != nil {
		f.retry.Reset(retryInterval)
	}
}

func (f *firewall) linksChanged() bool {
	sides, err := f.readSides(f.settings)
	return err != nil || !slices.Equal(sides, f.sides)
}
