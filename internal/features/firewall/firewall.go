// Package firewall keeps the nftables table that box.firewall describes. The
// flows are the kernel's connection tracking; none are kept here.
//
// The table outlives the process, however that ends, so that the hosts inside
// are never exposed. Only remove takes it away.
package firewall

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/linux"
	"github.com/asnfwd/asnfwd/internal/linux/nft"
	"github.com/asnfwd/asnfwd/translate"
)

// firewall is a table that is kept as configured. Any goroutine may use it.
type firewall struct {
	log                         *slog.Logger
	ipv6                        bool
	rulesetWatcher, linkWatcher *linux.Watcher
	// retry repeats a repair that failed.
	retry *time.Timer

	// mu guards the rest.
	mu       sync.Mutex
	conn     *nft.Conn
	settings settings
	// sides is what the table was last written for.
	sides []side
	// fault and guardFault say why the last write of each table failed.
	fault, guardFault error
	// active is set from the first write until Close.
	active bool
}

// open writes the table of a box that has a firewall section, in place of any
// that is there, and writes it again whenever somebody else changes it.
// ipv6 says whether the box takes that family too; it is filtered either way.
func open(s settings, ipv6 bool, log *slog.Logger) (*firewall, error) {
	f := &firewall{log: log, ipv6: ipv6}
	f.retry = time.AfterFunc(retryInterval, func() { f.repairIf(func() bool { return f.fault != nil }) })
	// Watching starts before writing, so that no change falls between them.
	f.mu.Lock()
	err := f.watch()
	if err == nil {
		f.conn, err = nft.Open()
	}
	if err == nil {
		err = f.write(s)
	}
	f.active = err == nil
	f.mu.Unlock()
	if err != nil {
		f.Close()
		return nil, explain(err)
	}
	return f, nil
}

func explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("box.firewall: %w; run asnfwd as root, or with CAP_NET_ADMIN", err)
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.EOPNOTSUPP), errors.Is(err, unix.EPROTONOSUPPORT):
		return fmt.Errorf("box.firewall: %w; the kernel needs nftables with nft_ct and nft_fib_inet, and connection tracking with labels", err)
	}
	return fmt.Errorf("box.firewall: %w", err)
}

// Replace changes the rules all at once, or not at all. Tracked connections stay.
func (f *firewall) Replace(next settings) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return explain(f.write(next))
}

func (f *firewall) write(s settings) error {
	sides, err := f.readSides(s)
	if err != nil {
		return err
	}
	rules := ruleset{allow: s.Allow, coming: s.insidePrefixes(), sides: sides, ipv6: f.ipv6}
	if err := writeTable(f.conn, mainTable, rules); err != nil {
		return err
	}
	// The main table filters by itself, so a kernel without owned tables will do.
	f.guardFault = writeTable(f.conn, guardTable, rules)
	f.settings, f.sides, f.fault = s, sides, nil
	return nil
}

// side is a link that the box takes packets from: a port, or a macvlan on one.
type side struct {
	// owner is the name of the port that the link is, or rides on.
	name, owner string
	inside      bool
}

func (f *firewall) readSides(s settings) (sides []side, _ error) {
	links, err := kernel.Links()
	for _, p := range ports.Find(s.Box, links) {
		sides = append(sides, side{p.Name, p.Owner(), p.Side == translate.Edge && config.Matches(s.Inside, p.Owner())})
	}
	return sides, err
}

// insidePrefixes returns how the names of inside ports that are yet to come will start,
// as far as nftables can match that: for a name, and for a pattern whose only wildcard
// is a final *. A whole name ends with a zero byte.
func (s settings) insidePrefixes() (prefixes []string) {
	for _, entry := range s.Inside {
		prefix, wild := strings.CutSuffix(entry, "*")
		switch {
		case prefix == "" || len(prefix) >= unix.IFNAMSIZ || config.IsPattern(prefix) || !config.Matches(s.Box.Edge, entry):
		case wild:
			prefixes = append(prefixes, prefix)
		case !slices.Contains(s.Box.Edge, entry):
			prefixes = append(prefixes, prefix+"\x00")
		}
	}
	return prefixes
}

// Status is what a firewall has done.
type Status struct {
	// Dropped and Dropped6 count packets since the table was made, which may be
	// before this process started.
	Dropped, Dropped6 uint64
	Warnings          []string
}

// Status reads the table's counters.
func (f *firewall) Status() (s Status) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.fault != nil {
		s.Warnings = append(s.Warnings, fmt.Sprintf("the hosts inside may be exposed: %v", f.fault))
	}
	for _, entry := range f.settings.Inside {
		if !slices.ContainsFunc(f.sides, func(s side) bool { return s.inside && config.Matches([]string{entry}, s.name) }) {
			s.Warnings = append(s.Warnings, fmt.Sprintf("box.firewall.inside: no edge port matches %q; correct it if it is mistyped", entry))
		}
	}
	if f.guardFault != nil {
		s.Warnings = append(s.Warnings, fmt.Sprintf("`nft flush ruleset` would open the firewall for a moment; "+
			"the table that prevents it needs Linux 5.12 or later: %v", f.guardFault))
	}
	for _, table := range []nft.Table{mainTable, guardTable} {
		packets := table.Counters()
		s.Dropped += packets[counters[unix.NFPROTO_IPV4]]
		s.Dropped6 += packets[counters[unix.NFPROTO_IPV6]]
	}
	return s
}

// Close leaves the main table in force.
func (f *firewall) Close() {
	f.mu.Lock()
	f.active = false
	f.retry.Stop()
	f.conn.Close()
	f.mu.Unlock()
	f.rulesetWatcher.Close()
	f.linkWatcher.Close()
}
