package listing

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/unpack"
)

// showTable is the state of reading `show ip bgp`, as FRR, Quagga and Cisco
// print it:
//
//	   Network          Next Hop            Metric LocPrf Weight Path
//	*> 3.0.0.0          192.0.2.1                0             0 64512 80 i
//	* i                 192.0.2.2                     100      0 64513 80 i
//	*> 198.51.100.128/25
//	                    192.0.2.1                              0 64512 ?
type showTable struct {
	layout *layout // nil before a heading
	view   string
	// localAS and localPref come from the lines above the heading.
	localAS, localPref uint32
	// prefix is that of the paths that name none, and prefixes how many came.
	prefix   netip.Prefix
	prefixes int

	// status and rest are a route that has not reached its origin code yet.
	status, rest string
	// width is the length of the line before.
	width int
}

func (s *showTable) pending() bool { return s.rest != "" }

// layout says how to tell a route's numbers apart.
type layout struct {
	// metric and localPref are how far those columns end before the weight's, and
	// metricEnd how far the former ends after the next hop starts.
	metric, localPref, metricEnd int
	// order names the columns of a router that fills in every one.
	order []string
}

var usualLayout = &layout{metric: 14, localPref: 7, metricEnd: 26}

var (
	routerIDLine  = regexp.MustCompile(`(?i)local router ID is ([\d.]+)(?:, vrf id (\d+))?|router identifier ([\d.]+)`)
	localASLine   = regexp.MustCompile(`local AS (?:number )?([\d.]+)`)
	localPrefLine = regexp.MustCompile(`Default local pref (\d+)`)
	promptLine    = regexp.MustCompile(`^[\w.@:/()-]{2,}[#>]`)
	trailerLine   = regexp.MustCompile(`Displayed +(\d+) routes and`)
)

const (
	terminalWidth = 80
	// statusCodes are those of FRR, IOS, NX-OS, EOS and OpenBGPD.
	statusCodes = "*>=?!&#%^-ADEILMNRSUVabcdefhilmprstux"

	showForm  = "show ip bgp"
	showLacks = "show ip bgp names no peers and no communities, so a tie goes to the lowest next hop"
)

func (r *reader) showLine(line string) (bool, error) {
	s := &r.show
	line = expandTabs(line)
	status, rest, isRoute := cutStatus(line)
	switch {
	case s.pending() && strings.Contains(status, "*"):
		return true, fmt.Errorf("the route before this line has no origin code: %.80q", strings.TrimSpace(s.rest))
	case s.pending() && len(s.rest)+len(line) > unpack.MaxLine:
		return true, unpack.ErrLongLine
	case s.pending():
		// Routers and editors wrap between words, and a full terminal anywhere.
		if s.width < terminalWidth && line[0] != ' ' && !strings.HasSuffix(s.rest, " ") {
			s.rest += " "
		}
		s.rest += line
	case isRoute && (s.layout != nil || strings.Contains(status, "*") && originCode(rest) >= 0):
		s.status, s.rest = status, rest
	case s.layout != nil && strings.HasPrefix(strings.TrimLeft(line, " VIN"), "*") && !strings.Contains(line, "valid") && !strings.Contains(line, "**"):
		return true, fmt.Errorf("%.80q has no prefix or next hop", line)
	default:
		return r.showHeading(line), nil
	}
	r.found(showForm, showLacks)
	if s.width = len(line); originCode(s.rest) < 0 {
		return true, nil
	}
	rest, s.rest = s.rest, ""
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

func expandTabs(line string) string {
	if !strings.Contains(line, "\t") {
		return line
	}
	var b strings.Builder
	for part := range strings.SplitSeq(line, "\t") {
		b.WriteString(part)
		b.WriteString("        "[b.Len()%8:])
	}
	return b.String()
}

// cutStatus splits a route's codes from its first address, which they may touch.
func cutStatus(line string) (status, rest string, ok bool) {
	const mostCodes = 6
	for at, codes := 0, 0; at < len(line) && codes <= mostCodes; at++ {
		if line[at] == ' ' {
			continue
		}
		word, _, _ := strings.Cut(line[at:], " ")
		if c := line[at]; (isDigit(c) || c == ':' || 'a' <= c|0x20 && c|0x20 <= 'f') && network(word).IsValid() {
			return line[:at], line[at:], true
		}
		if strings.IndexByte(statusCodes, line[at]) < 0 {
			break
		}
		codes++
	}
	// A further path of the same prefix may name only an interface.
	if status, rest, ok = strings.Cut(line, "        "); ok && strings.Contains(status, "*") && len(strings.TrimSpace(status)) <= mostCodes {
		return status, rest, true
	}
	return "", "", false
}

// network reads a prefix, which lacks its length if that is its class's.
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

// showHeading takes the lines around the routes.
func (r *reader) showHeading(line string) bool {
	s := &r.show
	var v values
	if m := routerIDLine.FindStringSubmatch(line); m != nil {
		*s = showTable{view: viewOf(m[1]+m[3], m[2])}
	}
	if m := localASLine.FindStringSubmatch(line); m != nil {
		s.localAS = v.asn(m[1])
	}
	if m := localPrefLine.FindStringSubmatch(line); m != nil {
		s.localPref = v.number(m[1], 32)
	}
	if m := trailerLine.FindStringSubmatch(line); m != nil {
		if s.layout != nil && m[1] != fmt.Sprint(s.prefixes) {
			r.warn(fmt.Sprintf("the router says that it displayed %s prefixes, but the text has %d", m[1], s.prefixes))
		}
		s.layout = nil
	}
	if promptLine.MatchString(line) {
		s.layout = nil
	}
	l := layoutOf(line)
	if l == nil {
		return false
	}
	// Some pagers repeat the heading.
	if r.found(showForm, showLacks); s.layout == nil {
		r.handler.Begin(s.view)
		s.prefix, s.prefixes = netip.Prefix{}, 0
	}
	s.layout = l
	return true
}

// viewOf names a router's table in the same way for text and JSON.
func viewOf(routerID, vrf string) string {
	if vrf == "" || vrf == "0" {
		return routerID
	}
	return routerID + " vrf " + vrf
}

func layoutOf(heading string) *layout {
	words := strings.Fields(heading)
	end := func(word string) int { return strings.Index(heading, word) + len(word) }
	switch {
	case slices.Contains(words, "gateway") && slices.Contains(words, "lpref"): // OpenBGPD
		return &layout{order: []string{"LocPrf", "Metric"}}
	case !slices.Contains(words, "Network") || !slices.Contains(words, "Metric") || !slices.Contains(words, "Weight"):
		return nil
	case slices.Contains(words, "AIGP"): // Arista
		return &layout{order: []string{"Metric", "AIGP", "LocPrf", "Weight"}}
	case slices.Contains(words, "LocPref"):
		return &layout{order: []string{"Metric", "LocPrf", "Weight"}}
	}
	return &layout{metric: end("Weight") - end("Metric"), localPref: end("Weight") - end("LocPrf"), metricEnd: end("Metric") - strings.Index(heading, "Next")}
}

// word is a word of a route, with where it ends and how many blanks lead it.
type word struct {
	text     string
	end, gap int
}

func splitWords(words []word, s string) []word {
	for at, gap := 0, 0; at < len(s); {
		if s[at] == ' ' {
			at, gap = at+1, gap+1
			continue
		}
		text, _, _ := strings.Cut(s[at:], " ")
		at += len(text)
		words, gap = append(words, word{text, at, gap}), 0
	}
	return words
}

func isNumber(s string) bool { return strings.Trim(s, "0123456789") == "" }

var errColumns = errors.New("the columns of a route cannot be told apart; save the output with its spacing, or as JSON")

func (r *reader) showRoute(status, rest string) error {
	s := &r.show
	var room [24]word
	words := splitWords(room[:0], rest)
	words = words[:len(words)-1]
	names := slices.IndexFunc(words, func(w word) bool { return w.text == "-" || isNumber(w.text) })
	switch {
	case names == 2:
		p := network(words[0].text)
		if !p.IsValid() || p != p.Masked() {
			return fmt.Errorf("%.60q is not a prefix", words[0].text)
		}
		if p != s.prefix {
			s.prefixes++
		}
		s.prefix = p
	case names != 1 || strings.Contains(words[0].text, "/") && network(words[0].text).IsValid():
		return fmt.Errorf("%.80q is not a prefix, a next hop, numbers and a path", rest)
	case !s.prefix.IsValid():
		return errors.New("the first path names no prefix; save the output from its start")
	}
	e := Entry{View: s.view, Prefix: s.prefix}
	e.NextHop, e.Origin = nextHop(words[names-1].text), uint8(originCode(rest))
	columns, path, err := cmp.Or(s.layout, usualLayout).split(words[names-1], words[names:])
	if err != nil {
		return err
	}
	if strings.ContainsAny(status, "dhR") {
		r.skip(SkipUnused)
		return nil
	}
	if len(path) > 0 {
		e.Path = rest[path[0].end-len(path[0].text) : path[len(path)-1].end]
	}
	var v values
	e.LocalPref = cmp.Or(s.localPref, wire.DefaultLocalPref)
	if columns.localPref != "" {
		e.LocalPref = v.number(columns.localPref, 32)
	}
	if e.HasMED = columns.metric != ""; e.HasMED {
		e.MED = v.number(columns.metric, 32)
	}
	weight := v.number(cmp.Or(columns.weight, "0"), 32)
	switch {
	case e.NextHop.IsUnspecified() || e.Path == "" && weight == ownWeight:
		e.Peer = ownPeer
	case strings.ContainsAny(status, "iI") && columns.localPref != "":
		e.Peer, e.PeerAS = e.NextHop, s.localAS
	default:
		e.Peer, e.PeerAS = e.NextHop, firstAS(e.Path)
	}
	r.noteChoice(&e, strings.ContainsAny(status, "*srS"), weight)
	if !e.Peer.IsValid() {
		e.Peer = ownPeer
	}
	return r.checked(&e, v)
}

// ownWeight is the weight of the routes that a router originates.
const ownWeight = 32768

// noteChoice says what the router goes by that a route server does not.
func (r *reader) noteChoice(e *Entry, valid bool, weight uint32) {
	if !valid {
		r.note("some paths are not marked as valid; they count all the same, as in the router's MRT dump")
	}
	if weight != 0 && e.Peer != ownPeer {
		r.note("some paths have a weight, which BGP does not carry, so it is ignored; use LOCAL_PREF")
	}
	if e.NextHop.Is6() && e.NextHop.IsLinkLocalUnicast() {
		r.note("some paths show only a link-local next hop, which stands for their exit; the JSON and MRT forms have the global one")
	}
}

type numberColumns struct{ metric, localPref, weight string }

// split finds the columns among the words after the next hop. Any but the
// weight may be blank, so they are placed by their distance from it: unlike a
// column's number, that survives wrapping, indenting and a pager's marks.
func (l *layout) split(hop word, words []word) (c numberColumns, path []word, err error) {
	if l.order != nil {
		if len(words) < len(l.order) {
			return c, nil, errColumns
		}
		filled := func(name string) string {
			if i := slices.Index(l.order, name); i >= 0 {
				return strings.Trim(words[i].text, "-")
			}
			return ""
		}
		return numberColumns{filled("Metric"), filled("LocPrf"), filled("Weight")}, words[len(l.order):], nil
	}
	// A weight has at most 5 digits in a column of 7, and a path's words have
	// one blank between them, unless a wrap puts a much wider gap there.
	weight := -1
	for i, w := range words[:min(3, len(words))] {
		if !isNumber(w.text) || weight >= 0 && w.gap > l.metric {
			break
		}
		if w.gap >= 2 {
			weight = i
		}
	}
	if weight < 0 {
		return c, nil, errColumns
	}
	c.weight = words[weight].text
	for _, w := range words[:weight] {
		switch distance := words[weight].end - w.end; {
		case distance == l.localPref && weight == 1 && len(w.text) > l.metric-l.localPref:
			// A LOCAL_PREF that fills its column touches the metric, if there is one.
			cut := hop.end - len(hop.text) + l.metricEnd - (w.end - len(w.text))
			if cut < 0 || cut >= len(w.text) {
				return c, nil, errColumns
			}
			c.metric, c.localPref = w.text[:cut], w.text[cut:]
		case distance == l.localPref:
			c.localPref = w.text
		case distance >= l.metric && c.metric == "":
			c.metric = w.text
		default:
			return c, nil, errColumns
		}
	}
	return c, words[weight+1:], nil
}
