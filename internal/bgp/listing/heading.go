package listing

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// The lines around the routes of `show ip bgp`.
var (
	routerIDLine  = regexp.MustCompile(`(?i)local router ID is ([\d.]+)(?:, vrf id (\d+))?|router identifier ([\d.]+)`)
	localASLine   = regexp.MustCompile(`local AS (?:number )?([\d.]+)`)
	localPrefLine = regexp.MustCompile(`Default local pref (\d+)`)
	trailerLine   = regexp.MustCompile(`(?:Displayed|Processed) +(\d+) (?:routes and|prefixes,)`)
	// EOS and NX-OS, IOS XR, and FRR name the VRF in these ways.
	vrfLine      = regexp.MustCompile(`^(?:BGP routing table information for VRF|BGP VRF|VRF:) ([^\s,]+)`)
	instanceLine = regexp.MustCompile(`^Instance (\S+):$`)
	familyLine   = regexp.MustCompile(`(?i)(?:^|^For |, |routes for )address family:? +([^:,]+?):?$`)
	// A route distinguisher starts VPN routes, which may be those of a local VRF.
	distinguisherLine = regexp.MustCompile(`^Route Distinguisher: \S+(?: +\((?:default for vrf|VRF) ([^\s)]+)\))?`)
)

// showHeading reads a line above or below the routes, and reports whether it
// needs no further look.
func (r *reader) showHeading(line string) bool {
	s, text := &r.show, strings.TrimSpace(line)
	vrf := vrfLine.FindStringSubmatch(text)
	if vrf != nil {
		s.next.vrf, s.layout = vrf[1], nil
	}
	instance := instanceLine.FindStringSubmatch(text)
	if instance != nil {
		s.instance, s.layout = instance[1], nil
	}
	family := familyLine.FindStringSubmatch(text)
	if family != nil {
		s.next.family, s.layout = family[1], nil
	}
	routerID := routerIDLine.FindStringSubmatch(text)
	if routerID != nil {
		if routerID[2] != "" && routerID[2] != "0" {
			s.next.vrf = cmp.Or(s.instance, r.command.vrf, routerID[2])
		}
		*s = showTable{view: routerID[1] + routerID[3], instance: s.instance, table: r.announcedScope(s.next)}
		s.scope = s.table
	}
	var v values
	localAS := localASLine.FindStringSubmatch(text)
	if localAS != nil {
		s.localAS = v.asn(localAS[1])
	}
	localPref := localPrefLine.FindStringSubmatch(text)
	if localPref != nil {
		s.localPref = v.number(localPref[1], 32)
	}
	distinguisher := distinguisherLine.FindStringSubmatch(text)
	if distinguisher != nil {
		r.enterDistinguisher(distinguisher[1])
	}
	m := trailerLine.FindStringSubmatch(text)
	if m != nil {
		if s.layout != nil && !s.skipped && m[1] != strconv.Itoa(s.prefixes) {
			r.warn(fmt.Sprintf("the router says that it displayed %s prefixes, but the text has %d", m[1], s.prefixes))
		}
		s.layout = nil
	}
	l := layoutOf(line)
	if l == nil {
		return false
	}
	// Some pagers repeat the column headings, which then start no new table.
	if s.layout == nil {
		if s.next != (scope{}) || s.view == "" {
			s.table = r.announcedScope(s.next)
		}
		s.scope, s.next = s.table, scope{}
		s.prefix, s.prefixes = netip.Prefix{}, 0
		r.beginTable(showForm, s.view, s.scope, lacksPeers)
	}
	s.layout = l
	return true
}

// announcedScope combines what the headings say of a table with what the command said.
func (r *reader) announcedScope(headings scope) scope {
	return scope{
		vrf:        vrfName(cmp.Or(headings.vrf, r.command.vrf)),
		family:     familyName(cmp.Or(headings.family, r.command.family)),
		advertised: r.command.advertised,
	}
}

// enterDistinguisher starts the routes of one route distinguisher. Cisco lists a
// VRF's unicast routes in this way, under the VPN families.
func (r *reader) enterDistinguisher(vrf string) {
	s := &r.show
	s.scope = s.table
	isVPN := s.table.family == "" || strings.HasPrefix(s.table.family, "VPNv") && strings.HasSuffix(s.table.family, "Unicast")
	switch {
	case vrf != "" && isVPN && (vrf == r.vrf || s.table.family == ""):
		s.scope.vrf, s.scope.family = vrf, ""
	case s.table.family == "":
		s.scope.family = "VPN"
	}
}
