package listing

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/unpack"
)

// showTable is the state of reading `show ip bgp`, as FRR, Quagga, Cisco,
// Arista and OpenBGPD print it:
//
//	   Network          Next Hop            Metric LocPrf Weight Path
//	*> 3.0.0.0          192.0.2.1                0             0 64512 80 i
//	* i                 192.0.2.2                     100      0 64513 80 i
//	*> 198.51.100.128/25
//	                    192.0.2.1                              0 64512 ?
type showTable struct {
	layout *layout // nil before a heading
	view   string
	// table is the scope that the headings gave, and scope that of the current
	// route distinguisher within it. next collects the headings of the next table.
	table, scope, next scope
	// instance is FRR's name for the VRF whose tables are being listed.
	instance string
	// skipped is set once a path of this table has been left out unread.
	skipped bool
	// localAS and localPref come from the lines above the heading.
	localAS, localPref uint32
	// prefix applies to the paths that name none. prefixes counts them.
	prefix   netip.Prefix
	prefixes int

	// status and rest are a route that has not reached its origin code yet.
	status, rest string
	// width is the length of the line before.
	width int
}

func (s *showTable) pending() bool { return s.rest != "" }

const (
	// statusCodes are those of FRR, IOS, IOS XR, NX-OS, EOS and OpenBGPD.
	statusCodes = "*>=?!&#%^|-ADEFILMNRSUVabcdefhilmpqrstuwx"

	showForm   = "show ip bgp"
	lacksPeers = "this form names no peers and no communities, so each next hop stands for a peer"
)

var errNoFirstPrefix = errors.New("the first path names no prefix; save the output from its start")

func (r *reader) showLine(line string) (bool, error) {
	s := &r.show
	line = expandTabs(line)
	status, rest, isRoute := cutStatus(line)
	if s.layout != nil && r.skipReason(s.scope) != "" {
		// Other families have prefixes and columns of their own, so their paths are
		// only counted.
		if originCode(withoutEOSRemarks(line)) >= 0 {
			r.skipIn(s.scope)
			s.skipped = true
		} else if !isRoute {
			r.showHeading(line)
		}
		return true, nil
	}
	// What a terminal wrapped after a complete route may be an address too.
	isRoute = isRoute && (len(status) > 2 || strings.TrimSpace(status) != "" || originCode(rest) >= 0)
	switch {
	case s.pending() && strings.Contains(status, "*"):
		return true, fmt.Errorf("the route before this line has no origin code: %.80q", strings.TrimSpace(s.rest))
	case s.pending() && len(s.rest)+len(line) > unpack.MaxLine:
		return true, unpack.ErrLongLine
	case s.pending():
		s.rest = unwrap(s.rest, s.width, line)
	case isRoute && (s.layout != nil || strings.Contains(status, "*") && originCode(rest) >= 0):
		s.status, s.rest = status, rest
	case s.layout != nil && strings.HasPrefix(strings.TrimLeft(line, " VIN"), "*") && !strings.Contains(line, "valid") && !strings.Contains(line, "**"):
		return true, fmt.Errorf("%.80q has no prefix or next hop", line)
	default:
		return r.showHeading(line), nil
	}
	r.found(showForm, lacksPeers)
	s.width, rest = len(line), withoutEOSRemarks(s.rest)
	if originCode(rest) < 0 {
		return true, nil
	}
	s.rest = ""
	if r.skipReason(s.scope) != "" {
		r.skipIn(s.scope)
		return true, nil
	}
	return true, r.showRoute(s.status, rest)
}

// originCode returns the ORIGIN that a whole route ends in, or -1.
func originCode(s string) int {
	s = strings.TrimRight(s, " ")
	if len(s) < 2 || s[len(s)-2] != ' ' {
		return -1
	}
	return strings.IndexByte("ie?", s[len(s)-1])
}

// cutStatus splits a route's codes from its first address, which they may touch.
func cutStatus(line string) (status, rest string, ok bool) {
	const mostCodes = 8
	for at, codes := 0, 0; at < len(line) && codes <= mostCodes; at++ {
		if line[at] == ' ' {
			continue
		}
		word, _, _ := strings.Cut(line[at:], " ")
		if strings.IndexByte("0123456789:abcdefABCDEF", line[at]) >= 0 && network(word).IsValid() {
			return line[:at], line[at:], true
		}
		// NX-OS marks the second-best path with "*2".
		if strings.IndexByte(statusCodes, line[at]) < 0 && !strings.HasSuffix(line[:at+1], "*2") {
			break
		}
		codes++
	}
	// A further path of the same prefix may name only an interface.
	status, rest, ok = strings.Cut(line, "        ")
	if ok && strings.TrimSpace(rest) != "" && strings.Contains(status, "*") && len(strings.TrimSpace(status)) <= mostCodes {
		return status, rest, true
	}
	return "", "", false
}

// network reads a prefix. Routers leave out the length of a classful network.
func network(word string) netip.Prefix {
	if strings.Contains(word, "/") {
		p, _ := netip.ParsePrefix(word)
		return p.Masked()
	}
	a := nextHop(word)
	switch first := a.As16()[12]; {
	case !a.IsValid():
		return netip.Prefix{}
	case a.IsUnspecified():
		return netip.PrefixFrom(a, 0)
	case a.Is4() && first < 128:
		return netip.PrefixFrom(a, 8)
	case a.Is4() && first < 192:
		return netip.PrefixFrom(a, 16)
	case a.Is4():
		return netip.PrefixFrom(a, 24)
	}
	return netip.PrefixFrom(a, 128)
}

// nextHop reads an address, which FRR may follow with a host name in brackets.
func nextHop(word string) netip.Addr {
	word, _, _ = strings.Cut(word, "(")
	a, _ := netip.ParseAddr(word)
	return a.Unmap().WithZone("")
}

func (r *reader) showRoute(status, rest string) error {
	s := &r.show
	l := cmp.Or(s.layout, usualLayout)
	// NX-OS's path types a, c and e are also hex digits, as in "*>e64:ff9b::/96".
	if l.pathTypes && !strings.ContainsAny(status, "acelriI") && strings.ContainsAny(rest[:1], "ace") {
		status, rest = status+rest[:1], rest[1:]
	}
	var room [24]word
	words := splitWords(room[:0], rest)
	// IOS XR adds a route's color, such as "C:10", to its next hop.
	words = slices.DeleteFunc(words[:len(words)-1], func(w word) bool { return strings.HasPrefix(w.text, "C:") && isNumber(w.text[2:]) })
	hop, err := s.takePrefix(words, rest)
	if err != nil {
		return err
	}
	columns, path, err := l.split(words[hop], words[hop+1:])
	if err != nil {
		return err
	}
	reason := l.unusable(status)
	if reason != "" {
		r.skip(reason)
		return nil
	}
	e := Entry{View: s.view, Prefix: s.prefix}
	e.NextHop, e.Origin, e.Best = nextHop(words[hop].text), uint8(originCode(rest)), strings.Contains(status, ">")
	if len(path) > 0 {
		e.Path = rest[path[0].end-len(path[0].text) : path[len(path)-1].end]
	}
	var v values
	e.LocalPref = cmp.Or(s.localPref, wire.DefaultLocalPref)
	v.metrics(&e, columns.localPref, columns.metric)
	weight := v.number(cmp.Or(columns.weight, "0"), 32)
	internal := strings.Contains(status, "i") || l.upperInternal && strings.Contains(status, "I")
	switch {
	case !e.NextHop.IsValid() || e.NextHop.IsUnspecified() || e.Path == "" && weight == ownWeight:
		e.Peer = ownPeer
	case internal && columns.localPref != "":
		e.Peer, e.PeerAS = e.NextHop, s.localAS
	default:
		e.Peer, e.PeerAS = e.NextHop, firstAS(e.Path)
	}
	r.setWeight(&e, weight)
	r.noteLinkLocal(&e)
	return r.checked(&e, v)
}

// takePrefix notes a route's prefix if it names one, and returns the index of
// its next hop among the words.
func (s *showTable) takePrefix(words []word, route string) (hop int, err error) {
	names := slices.IndexFunc(words, func(w word) bool { return w.text == "-" || isNumber(w.text) })
	hasPrefix := names > 0 && strings.Contains(words[0].text, "/") && network(words[0].text).IsValid()
	if names == 1 && hasPrefix && words[1].text == "-" {
		names++ // EOS shows a dash as the next hop of its own routes.
	}
	switch {
	case names == 2:
		p := network(words[0].text)
		if !p.IsValid() || p != p.Masked() {
			return 0, fmt.Errorf("%.60q is not a prefix", words[0].text)
		}
		if p != s.prefix {
			s.prefixes++
		}
		s.prefix = p
	case names != 1 || hasPrefix:
		return 0, fmt.Errorf("%.80q is not a prefix, a next hop, numbers and a path", route)
	case !s.prefix.IsValid():
		return 0, errNoFirstPrefix
	}
	return names - 1, nil
}

// unusable returns the reason to leave out a path with these status codes, or "".
func (l *layout) unusable(status string) string {
	// Suppressed (s), stale (S) and RIB-failure (r) replace the star of a valid
	// path. On NX-OS, r only means redistributed.
	valid := strings.ContainsAny(status, "*>sS") || !l.pathTypes && strings.Contains(status, "r")
	// x is a deleted path on NX-OS, but beside a star it is IOS's best external path.
	deleted := strings.Contains(status, "x") && (!valid || l.pathTypes)
	switch {
	case deleted || strings.ContainsAny(status, "dhR"):
		return SkipUnused
	case !valid:
		return SkipInvalid
	}
	return ""
}

// ownWeight is the weight of the routes that a router originates.
const ownWeight = 32768
