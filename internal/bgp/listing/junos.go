package listing

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// junosPath is one route of Junos's `show route`, from its text or its JSON.
type junosPath struct {
	prefix netip.Prefix
	// mark is the sign before the protocol, such as "*" for the active route.
	mark, protocol string
	hidden         bool
	// asPath ends in the origin code, and may have remarks after that.
	asPath, communities    string
	localPref, med, peerAS string
	// peer is unset where it is the same as the gateway. bgpNextHop is shown only
	// by `detail` and `extensive`, and only if it is resolved through another route.
	peer, bgpNextHop netip.Addr
	// gateways are the directly connected next hops, of which one may be selected.
	gateways []netip.Addr
	selected netip.Addr
	// hasNextHop is also set by a next hop without an address, such as Discard.
	hasNextHop, detailed bool
}

// junosScope tells a table's VRF and family from a name such as "inet.0",
// "red.inet6.0" or "bgp.l3vpn.0".
func junosScope(table string) scope {
	for _, unicast := range [...]string{"inet.0", "inet6.0"} {
		if vrf, ok := strings.CutSuffix("."+table, "."+unicast); ok {
			return scope{vrf: strings.TrimPrefix(vrf, ".")}
		}
	}
	return scope{family: table}
}

func (p *junosPath) addGateway(address string, selected bool) {
	const most = 512
	p.hasNextHop = true
	gateway := nextHop(address)
	if gateway.IsValid() && len(p.gateways) < most {
		p.gateways = append(p.gateways, gateway)
	}
	if selected {
		p.selected = cmp.Or(p.selected, gateway)
	}
}

// exit returns the address that comes closest to the path's BGP next hop.
func (p *junosPath) exit() netip.Addr {
	switch {
	case p.bgpNextHop.IsValid():
		return p.bgpNextHop
	// With multipath the active route lists the other paths' gateways too.
	case len(p.gateways) == 0, slices.Contains(p.gateways, p.peer):
		return p.peer
	}
	return cmp.Or(p.selected, p.gateways[0])
}

var (
	junosOrigin = regexp.MustCompile(`(?:^|\s)([IE?])(?:$|[\s,])`)
	// Junos puts the router's own AS in square brackets. It is not part of the path.
	junosLocalAS = regexp.MustCompile(`^\s*(?:Merged)?\[[^\]]*\]:?`)
)

// splitJunosPath separates "64500 64511 I (Atomic)" into AS path and origin.
func splitJunosPath(s string) (path string, origin uint8, ok bool) {
	at := junosOrigin.FindStringSubmatchIndex(s)
	if at == nil {
		return "", 0, false
	}
	path = s[:at[0]]
	if strings.Contains(path, "[") {
		path = junosLocalAS.ReplaceAllString(path, "")
	}
	return strings.TrimSpace(path), uint8(strings.IndexByte("IE?", s[at[2]])), true
}

func (r *reader) junosEntry(view string, p *junosPath) error {
	e := Entry{View: view, Prefix: p.prefix}
	e.Best, e.LocalPref = strings.ContainsAny(p.mark, "*+@"), wire.DefaultLocalPref
	switch address := p.prefix.Addr(); {
	case p.hidden:
		r.skip(SkipHidden)
		return nil
	case address.IsMulticast() || address.IsLinkLocalUnicast():
		r.skip(SkipFamily)
		return nil
	case p.mark == "#" && p.protocol != "BGP":
		return nil // A forwarding-only entry repeats the next hops of the other paths.
	case p.protocol != "BGP":
		// Static, connected and IGP routes are the router's own.
		e.Peer = ownPeer
		return r.entry(&e)
	}
	var complete bool
	e.Path, e.Origin, complete = splitJunosPath(p.asPath)
	if !complete || !p.hasNextHop {
		return fmt.Errorf("%s: %w: it lacks its AS path or next hop; give the whole output of `show route protocol bgp`", p.prefix, errIncomplete)
	}
	var v values
	v.metrics(&e, p.localPref, p.med)
	e.NextHop, e.Communities = p.exit(), p.communities
	e.Peer, e.PeerAS = cmp.Or(p.peer, e.NextHop, ownPeer), firstAS(cmp.Or(p.peerAS, e.Path))
	if !p.detailed && e.Peer != e.NextHop && e.Path != "" {
		r.note("for iBGP and multihop paths Junos shows the directly connected gateway, which stands for their exit; `show route protocol bgp detail` has the BGP next hop")
	}
	r.noteLinkLocal(&e)
	return r.checked(&e, v)
}

func (r *reader) noteJunosHidden(table, count string) {
	if count != "" && count != "0" && r.skipReason(junosScope(table)) == "" {
		r.note(fmt.Sprintf("hidden routes do not count; the router has %.20s in %.60s", count, table))
	}
}
