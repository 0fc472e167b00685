package daemon

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/fabric"
)

// Doubts returns what is valid in a configuration and probably wrong. If it is
// for this machine, its ports and routes count too.
func Doubts(cfg *config.Config, thisMachine bool) []string {
	doubts := []string{}
	warn := func(format string, args ...any) { doubts = append(doubts, fmt.Sprintf(format, args...)) }
	for _, n := range cfg.BGP.Neighbors {
		if n.Feed && n.ASN != cfg.ASN && n.MaxPrefixes == 0 {
			warn("eBGP feed %s has no max_prefixes, so a leak could fill this machine's memory; set it to about 1.5 times what the feed sends", n.Address)
		}
	}
	if reach := reachOf(cfg.HTTP, thisMachine); reach != "" {
		warn("http: %s %s, and has no authentication; use 127.0.0.1, or an address that only your monitoring reaches", cfg.HTTP, reach)
	}
	if cfg.Box != nil {
		doubts = append(doubts, datapath.Doubts(datapath.Options{Box: *cfg.Box, Range: cfg.Range, Range6: cfg.Range6}, thisMachine)...)
	}
	if !thisMachine {
		return doubts
	}
	for _, r := range cfg.Ranges() {
		switch used, err := kernel.Overlapping(r.Prefix()); {
		case err != nil:
			warn("the locator range %s could not be compared with this machine's routes: %v", r, err)
		case len(used) > 0:
			warn("the locator range %s overlaps this machine's own routes, such as %s; choose one that the network does not use", r, used[0])
		}
	}
	return doubts
}

// sharedAddresses is RFC 6598's space, which netip does not count as private.
var sharedAddresses = netip.MustParsePrefix("100.64.0.0/10")

// reachOf says how a listening address is open to the Internet, if it may be.
func reachOf(hostPort string, thisMachine bool) string {
	host, _, err := net.SplitHostPort(hostPort)
	a, _ := netip.ParseAddr(host)
	public := func(a netip.Addr) bool { return a.IsGlobalUnicast() && !a.IsPrivate() && !sharedAddresses.Contains(a) }
	switch {
	case err != nil:
	case public(a):
		return "is a public address"
	case host == "" || a.IsUnspecified():
		var links []kernel.Link
		if thisMachine {
			links, _ = kernel.Links() // Without them the warning only lacks its example.
		}
		for _, l := range links {
			if i := slices.IndexFunc(l.Addresses, func(p netip.Prefix) bool { return public(p.Addr()) }); i >= 0 {
				return fmt.Sprintf("listens on every address, the public %s too", l.Addresses[i].Addr())
			}
		}
		return "listens on every address, public ones too"
	}
	return ""
}

// Diagnose says what the daemon would do on this machine, changing nothing.
func Diagnose(cfg *config.Config) (d datapath.Diagnosis, err error) {
	if cfg.Box == nil {
		d = datapath.Diagnosis{Healthy: true, Datapath: "none"}
		if cfg.Relay == nil {
			d.Findings.Add(ports.Fine, "box", "the file has no box, and nothing else depends on the machine's ports")
		} else if missing := fabric.Check(cfg); missing != nil {
			d.Healthy = false
			d.Findings.Add(ports.Fault, "relay", "%v", missing)
		} else {
			d.Datapath = cfg.Relay.Datapath
			d.Findings.Add(ports.Fine, "relay", "its ports are there; `asnfwd status` says which datapath they get")
		}
	} else if d, err = datapath.Diagnose(datapathOptions(cfg, nil)); err != nil {
		return d, err
	}
	for _, note := range cfg.Notes() {
		d.Findings.Add(ports.Note, "file", "%s", note)
	}
	return d, nil
}
