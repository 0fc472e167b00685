// Package transit finds out what a Linux machine is set up to do to the packets
// that it forwards: filters, NAT, IPsec policies and flow accounting. It changes
// nothing.
package transit

import (
	"cmp"
	"net/netip"
	"os"
	"regexp"
	"strings"
)

// Setup is what a survey found.
type Setup struct {
	// Jobs names what only the kernel's forwarding path does, as in `the nftables
	// chain "forward" of table "filter"`. It has at most one of each kind.
	Jobs []string
	// NAT names a chain or table that may translate the addresses of transit
	// packets, and IPsec a policy that may apply to them.
	NAT, IPsec string
	// Flowtable names an nftables flowtable.
	Flowtable string
	// TwoPasses names a rule's chain or table if the rule matches one of the
	// box's own links, and so expects packets to cross netfilter twice.
	TwoPasses string
	// SourceLookup names a chain or table that checks sources against the kernel's routes.
	SourceLookup string
	// Rewrites is set if a rule changes IP headers without connection tracking.
	Rewrites bool
	// Unreadable is set if a part of the setup could not be read.
	Unreadable error

	// tracks is set if some rule, on any hook, turns connection tracking on.
	tracks bool
}

// Survey looks at IPv4, and with ipv6 at both families. local reports whether an
// address is the machine's own.
func Survey(ipv6 bool, local func(netip.Addr) bool) Setup {
	var s Setup
	s.add(surveyNFTables(ipv6))
	s.add(surveyLegacy(iptables))
	if ipv6 {
		s.add(surveyLegacy(ip6tables))
	}
	s.add(surveyIPsec(ipv6, local))
	// Once any rule needs connection tracking, the kernel tracks every packet.
	if s.tracks && sysctlIsOn("net/netfilter/nf_conntrack_acct") {
		s.Jobs = append(s.Jobs, "connection tracking, which counts each flow's bytes (net.netfilter.nf_conntrack_acct)")
	}
	return s
}

func (s *Setup) add(part Setup) {
	s.Jobs = append(s.Jobs, part.Jobs...)
	s.NAT, s.IPsec, s.Flowtable = cmp.Or(s.NAT, part.NAT), cmp.Or(s.IPsec, part.IPsec), cmp.Or(s.Flowtable, part.Flowtable)
	s.TwoPasses, s.Unreadable = cmp.Or(s.TwoPasses, part.TwoPasses), cmp.Or(s.Unreadable, part.Unreadable)
	s.SourceLookup = cmp.Or(s.SourceLookup, part.SourceLookup)
	s.Rewrites, s.tracks = s.Rewrites || part.Rewrites, s.tracks || part.tracks
}

// addJobs adds those of the names that are not empty.
func (s *Setup) addJobs(names ...string) {
	for _, name := range names {
		if name != "" {
			s.Jobs = append(s.Jobs, name)
		}
	}
}

func sysctlIsOn(path string) bool {
	value, err := os.ReadFile("/proc/sys/" + path)
	return err == nil && strings.TrimSpace(string(value)) != "0"
}

// ownLink matches the names of the links that carry transit packets to the daemon
// and back, and the wildcards for them, as the kernel stores either.
var ownLink = regexp.MustCompile(`asnfwd(\d*|-|-rx)(\x00|$)`)
