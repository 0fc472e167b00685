package daemon

import (
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
)

// Warnings returns what is valid in a configuration and probably wrong. If the file
// is for this machine, the machine's ports and routes are looked at too.
func Warnings(cfg *config.Config, features component.Features, thisMachine bool) []string {
	warnings := []string{}
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	for _, n := range cfg.BGP.Neighbors {
		if n.Feed && n.ASN != cfg.ASN && n.MaxPrefixes == 0 {
			warn("eBGP feed %s has no max_prefixes, so a leak could fill this machine's memory; set it to about 1.5 times what the feed sends", n.Address)
		}
	}
	reach := exposure(cfg.HTTP, thisMachine)
	if reach != "" {
		warn("http: %s %s, and has no authentication; use 127.0.0.1, or an address that only your monitoring reaches", cfg.HTTP, reach)
	}
	if cfg.Box != nil {
		warnings = append(warnings, datapath.Warnings(datapathOptions(cfg, features, nil), thisMachine)...)
	}
	needsLocators := func(n config.Neighbor) bool { return n.Box || n.ExchangeLocators }
	if !cfg.UsesLocators() && slices.ContainsFunc(cfg.BGP.Neighbors, needsLocators) {
		warn("route_server.locators is none, so no other box can translate; set it to exit or origin if traffic crosses a core")
	}
	if !thisMachine || !cfg.UsesLocators() {
		return warnings
	}
	for _, r := range cfg.Ranges() {
		used, err := kernel.Overlapping(r.Prefix())
		switch {
		case err != nil:
			warn("the locator range %s could not be compared with this machine's routes: %v", r, err)
		case len(used) > 0:
			warn("the locator range %s overlaps this machine's own routes, such as %s; choose one that the network does not use", r, used[0])
		}
	}
	return warnings
}

// sharedAddresses is RFC 6598's space, which netip does not count as private.
var sharedAddresses = netip.MustParsePrefix("100.64.0.0/10")

// exposure says how a listening address is open to the Internet, if it may be.
func exposure(hostPort string, thisMachine bool) string {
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
			i := slices.IndexFunc(l.Addresses, func(p netip.Prefix) bool { return public(p.Addr()) })
			if i >= 0 {
				return fmt.Sprintf("listens on every address, the public %s too", l.Addresses[i].Addr())
			}
		}
		return "listens on every address, public ones too"
	}
	return ""
}

// Check finds what is wrong with a configuration on this machine, changing nothing.
func Check(cfg *config.Config, features component.Features) error {
	for _, f := range features {
		if f.Check == nil {
			continue
		}
		if err := f.Check(cfg); err != nil {
			return err
		}
	}
	if cfg.Box == nil {
		return nil
	}
	return datapath.Check(datapathOptions(cfg, features, slog.New(slog.DiscardHandler)))
}

// Diagnose says what the daemon would do on this machine, changing nothing.
func Diagnose(cfg *config.Config, features component.Features) (d datapath.Diagnosis, err error) {
	d = datapath.Diagnosis{Healthy: true, Datapath: "none"}
	if cfg.Box != nil {
		if d, err = datapath.Diagnose(datapathOptions(cfg, features, nil)); err != nil {
			return d, err
		}
	}
	for _, f := range features {
		if f.Diagnose != nil {
			f.Diagnose(cfg, &d)
		}
	}
	if cfg.Box == nil && len(d.Findings) == 0 {
		d.Findings.Add(ports.Fine, "box", "the file has no box, and nothing else depends on the machine's ports")
	}
	for _, note := range cfg.Notes() {
		d.Findings.Add(ports.Note, "file", "%s", note)
	}
	return d, nil
}

// Cleanup removes what a box and the features left in the kernel.
func Cleanup(cfg *config.Config, features component.Features, logs io.Writer) (err error) {
	if cfg.Box != nil {
		log, _ := newLogger(cfg, logs)
		err = datapath.Cleanup(datapathOptions(cfg, features, log))
	}
	for _, f := range features {
		if f.Cleanup != nil && err == nil {
			err = f.Cleanup(cfg)
		}
	}
	return err
}
