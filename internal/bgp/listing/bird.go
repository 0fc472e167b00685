package listing

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/unpack"
)

// birdTable is the state of reading `show route all`, of BIRD 1, 2 or 3:
//
//	Table master4:
//	198.51.100.0/24      unicast [peer1 10:00:00.000 from 192.0.2.9] * (100) [AS80i]
//		via 192.0.2.1 on eth0
//		Type: BGP univ
//		BGP.origin: IGP
//		BGP.as_path: 64512 80
//		BGP.next_hop: 192.0.2.1
//		BGP.local_pref: 100
//	                     unicast [peer2 10:00:00.000] (100) [AS80i]
type birdTable struct {
	view string
	// prefix applies to the routes that name none. It is unset in a table of ROAs or
	// flows.
	prefix netip.Prefix
	route  *birdRoute
}

type birdRoute struct {
	Entry
	values
	// summary is the origin that a BGP route's first line ends with.
	summary string
	isBGP   bool
	// recursive marks a route whose gateway is not its next hop, as in iBGP.
	recursive                         bool
	gateway                           netip.Addr
	hasPath, hasNextHop, hasLocalPref bool
	// inCommunities is set while lines of communities may follow.
	inCommunities bool
}

const birdForm = "BIRD's show route"

var errBIRDAttributes = errors.New("a BGP route lacks its attributes; give the output of `show route all`")

// replyCode is what BIRD's control socket puts before a line.
var replyCode = regexp.MustCompile(`^[01]\d{3}[- ]`)

func (r *reader) birdLine(line string) (bool, error) {
	b := &r.bird
	if len(line) > 4 && (line[4] == '-' || line[4] == ' ') && replyCode.MatchString(line) {
		line = line[5:]
	}
	text := strings.TrimSpace(line)
	if b.route != nil && b.route.detail(text) {
		return true, b.route.err
	}
	if name, ok := strings.CutPrefix(text, "Table "); ok && strings.HasSuffix(name, ":") && !strings.Contains(name, " ") {
		err := r.endBIRDRoute()
		*b = birdTable{view: strings.TrimSuffix(name, ":")}
		r.found(birdForm)
		r.handler.Begin(b.view)
		return true, err
	}
	// The first line is: [prefix] destination [protocol time] [*] (preference) [origin].
	before, rest, _ := strings.Cut(text, " [")
	source, rest, _ := strings.Cut(rest, "] ")
	preference, summary, ok := strings.Cut(strings.TrimLeft(rest, "*!I "), ")")
	if !ok || len(preference) < 2 || preference[0] != '(' || !isDigit(preference[1]) || !strings.Contains(source, " ") {
		// Any other line that is indented is an attribute of no concern.
		if b.route != nil && (strings.HasPrefix(line, "\t") || strings.Contains(text, ": ")) {
			return true, nil
		}
		return false, nil
	}
	if err := r.endBIRDRoute(); err != nil {
		return true, err
	}
	r.found(birdForm)
	route := &birdRoute{summary: strings.Trim(summary, " []"), recursive: strings.Contains(preference, "/")}
	route.isBGP = strings.HasPrefix(route.summary, "AS") || len(route.summary) == 1 && strings.ContainsAny(route.summary, "ie?")
	words := strings.Fields(before)
	if len(words) > 0 && strings.ContainsAny(words[0], "0123456789") {
		b.prefix, _ = netip.ParsePrefix(words[0])
		if !b.prefix.IsValid() && len(words) == 2 && !strings.Contains(words[0], "-") {
			return true, fmt.Errorf("%.60q is not a prefix", words[0])
		}
	}
	if _, via, ok := strings.Cut(before, "via "); ok {
		route.detail("via " + via)
	}
	if _, from, ok := strings.Cut(source, " from "); ok {
		route.Peer = route.address("peer", from)
	}
	route.View, route.Prefix, route.LocalPref = b.view, b.prefix.Masked(), wire.DefaultLocalPref
	route.Best = strings.HasPrefix(strings.TrimSpace(rest), "*")
	b.route = route
	return true, route.err
}

// detail reads a line under a route, and reports whether the line was one that
// matters.
func (b *birdRoute) detail(text string) bool {
	if via, ok := strings.CutPrefix(text, "via "); ok && !strings.Contains(via, " [") {
		gateway, _, _ := strings.Cut(via, " ")
		b.gateway = cmp.Or(b.gateway, nextHop(gateway))
		return true
	}
	name, value, _ := strings.Cut(text, ":")
	value = strings.TrimSpace(value)
	more := b.inCommunities && strings.HasPrefix(text, "(")
	b.inCommunities = false
	switch name {
	case "BGP.origin", "bgp_origin":
		b.Origin = b.origin(value)
	case "BGP.as_path", "bgp_path":
		b.Path, b.hasPath = value, true
	case "BGP.next_hop", "bgp_next_hop":
		// The global next hop stands before the link-local one.
		global, local, _ := strings.Cut(value, " ")
		b.NextHop, b.hasNextHop = b.address("next hop", global), true
		if b.NextHop.IsUnspecified() && local != "" {
			b.NextHop = b.address("next hop", local)
		}
	case "BGP.local_pref", "bgp_local_pref":
		b.LocalPref, b.hasLocalPref = b.number(value, 32), true
	case "BGP.med", "bgp_med":
		b.MED, b.HasMED = b.number(value, 32), true
	case "from":
		b.Peer = b.address("peer", value)
	case "BGP.community", "bgp_community", "BGP.large_community", "bgp_large_community":
		b.addCommunities(value)
	default:
		if more {
			b.addCommunities(text)
		}
		return more
	}
	return true
}

// communityPunctuation turns "(1,2) (1, 2, 3)" into "1:2 1:2:3".
var communityPunctuation = strings.NewReplacer("(", "", ")", "", ", ", ":", ",", ":", "...", "")

func (b *birdRoute) addCommunities(list string) {
	b.inCommunities = true
	if len(b.Communities) > unpack.MaxLine {
		b.failf("a route has more than %d bytes of communities", unpack.MaxLine)
	}
	b.Communities += " " + communityPunctuation.Replace(list)
}

func (r *reader) endBIRDRoute() error {
	b := r.bird.route
	if b == nil {
		return nil
	}
	r.bird.route = nil
	switch {
	case !b.Prefix.IsValid():
		r.skip(SkipFamily)
		return nil
	case !b.isBGP:
		// Static, connected and IGP routes are the router's own, as in its MRT dump.
		b.Peer = ownPeer
		return r.entry(&b.Entry)
	case !b.hasPath || !b.hasNextHop || !b.hasLocalPref:
		return fmt.Errorf("%s: %w", b.Prefix, errBIRDAttributes)
	}
	if start, cut := strings.CutSuffix(b.Path, "..."); cut {
		// The route's first line still names the origin.
		r.note("BIRD cuts very long AS paths short, so those count as shorter than they are")
		b.Path = start[:strings.LastIndexAny(start, " {(")+1]
		open := strings.LastIndexAny(b.Path, "{(")
		if open > strings.LastIndexAny(b.Path, "})") {
			b.Path = b.Path[:open]
		}
		b.Path += cmp.Or(strings.Trim(b.summary, "ASie?"), "{23456}")
	}
	// BIRD names the peer only where it is not the gateway.
	b.Peer = cmp.Or(b.Peer, b.gateway, b.NextHop)
	if !b.recursive {
		b.PeerAS = firstAS(b.Path)
	}
	return r.entry(&b.Entry)
}
