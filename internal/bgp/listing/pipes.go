package listing

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// maxColumns is more than any of the tools prints.
const maxColumns = 20

// splitColumns splits a line at its pipes. It also reads a line that a spreadsheet has
// saved, with quotes or another separator, which it takes from after the first column.
func splitColumns(c []string, line string) []string {
	separator := "|"
	at := strings.IndexAny(line, "|;,\t")
	if at > 0 && strings.Count(line, line[at:at+1]) >= 5 && !strings.Contains(line[:at], "  ") {
		separator = line[at : at+1]
	}
	if strings.Contains(line, `"`) {
		quoted := csv.NewReader(strings.NewReader(line))
		quoted.Comma, quoted.LazyQuotes = rune(separator[0]), true
		if columns, err := quoted.Read(); err == nil {
			line, separator = strings.Join(columns, "|"), "|"
		}
	}
	for column := range strings.SplitSeq(line, separator) {
		if len(c) < maxColumns {
			c = append(c, strings.TrimSpace(column))
		}
	}
	return c
}

// pipeLine takes a line whose first column is one that a tool starts with.
func (r *reader) pipeLine(line string) (bool, error) {
	c := splitColumns(make([]string, 0, maxColumns), line)
	switch tag := c[0]; {
	case len(c) > 1 && (strings.HasPrefix(tag, "TABLE_DUMP") || strings.HasPrefix(tag, "BGP4MP")):
		return true, r.bgpdumpLine(c)
	case len(c) > 1 && (tag == "A" || tag == "W"):
		return true, r.bgpkitLine(c)
	case len(c) > 1 && (tag == "R" || tag == "U"):
		return true, r.bgpreaderLine(c)
	case strings.Trim(line, "|;,\t\" ") == "":
		return true, nil
	case r.piped && r.text.Unended() && len(c) == 1 && startsTag(tag):
		return true, errors.New("a line ends early")
	case r.piped && len(c) > 5 && tag != "type" && !strings.HasPrefix(tag, "#"):
		return true, fmt.Errorf("a line starts with %.40q, as none of bgpdump, bgpreader and BGPKIT does", tag)
	}
	return false, nil
}

// startsTag reports whether s may be the start of a line that was cut short.
func startsTag(s string) bool {
	begins := func(longest string) bool { return strings.HasPrefix(longest, s) }
	return begins("TABLE_DUMP2_AP") || begins("BGP4MP_ET_AP") || strings.HasPrefix(s, "BGP4MP") || len(s) == 1 && strings.ContainsAny(s, "AWRU")
}

func fewColumns(tool string) error { return fmt.Errorf("a line has too few columns for %s", tool) }

// seconds returns 0 for a time that is written as a date.
func seconds(s string) int64 {
	whole, _, _ := strings.Cut(s, ".")
	n, _ := strconv.ParseInt(whole, 10, 64)
	return n
}

// established is the state of RFC 6396 §4.4.1 in which a session has routes.
const established = 6

// A line of `bgpdump -m` is one of these. It has a path identifier after the
// prefix if its type ends in _AP, and with -p a record number after the type.
//
//	type|time|STATE|peer|AS|old|new
//	type|time|W|peer|AS|prefix
//	type|time|A or B|peer|AS|prefix|path|origin|next hop|local pref|MED|communities|atomic|aggregator|
func (r *reader) bgpdumpLine(c []string) error {
	const tool = "bgpdump -m"
	r.piped = true
	r.found(tool, "bgpdump prints a missing LOCAL_PREF as 0, so 0 is read as 100; if you use 0, give the MRT file")
	tag := c[0]
	if len(c) > 3 && c[2] != "" && isDigit(c[2][0]) && (len(c[3]) == 1 || c[3] == "STATE") {
		c = c[1:]
	}
	if len(c) < 6 || c[2] == "STATE" && len(c) < 7 {
		return fewColumns(tool)
	}
	var v values
	e := Entry{Time: seconds(c[1]), Peer: v.address("peer", c[3]), PeerAS: v.asn(c[4])}
	switch c[2] {
	case "STATE":
		// A change between other states may belong to a second connection, which fails
		// while the session stays up.
		from, to := v.number(c[5], 16), v.number(c[6], 16)
		if v.err == nil && (from != established || to == established) {
			r.Records++
			return nil
		}
		e.Action = PeerDown
		return r.checked(&e, v)
	case "A":
		e.Action = Announced
	case "W":
		e.Action = Withdrawn
	case "B":
	default:
		return fmt.Errorf("the third column is %.40q, not A, B, W or STATE", c[2])
	}
	if strings.Contains(tag, "_LOCAL") {
		r.skip(SkipSent)
		return nil
	}
	e.Prefix, c = v.prefix(c[5]), c[6:]
	e.Numbered = strings.HasSuffix(tag, "_AP")
	if e.Numbered && len(c) > 0 {
		e.ID, c = v.number(c[0], 32), c[1:]
	} else if e.Numbered {
		return fewColumns(tool)
	}
	if e.Action != Withdrawn {
		if len(c) < 9 {
			return fewColumns(tool + "; -M prints too little")
		}
		e.Attributes = v.piped(c)
	}
	return r.checked(&e, v)
}

func (r *reader) checked(e *Entry, v values) error {
	if v.err != nil {
		return v.err
	}
	return r.entry(e)
}

// piped reads path|origin|next hop|local pref|MED|communities. For a missing
// attribute the tools print nothing, 0 or the broadcast address.
func (v *values) piped(c []string) Attributes {
	a := Attributes{Path: c[0], Origin: v.origin(cmp.Or(c[1], "INCOMPLETE")), Communities: c[5]}
	if c[2] != "" && c[2] != "255.255.255.255" {
		a.NextHop = v.address("next hop", c[2])
	}
	a.LocalPref = cmp.Or(v.number(cmp.Or(c[3], "0"), 32), wire.DefaultLocalPref)
	a.MED = v.number(cmp.Or(c[4], "0"), 32)
	a.HasMED = a.MED != 0
	return a
}

// A line of BGPKIT's parser, which with --psv has the origin ASes after the path:
//
//	A or W|time|peer|AS|prefix|path|origin|next hop|local pref|MED|communities|atomic|aggregator...
func (r *reader) bgpkitLine(c []string) error {
	const tool = "BGPKIT"
	r.piped = true
	r.found(tool, "BGPKIT prints no path identifiers and a missing LOCAL_PREF as 0, so a peer's last path to a prefix counts, and 0 is read as 100")
	if len(c) < 5 || c[0] == "A" && len(c) < 12 {
		return fewColumns(tool)
	}
	var v values
	e := Entry{Action: Withdrawn, Peer: v.address("peer", c[2]), PeerAS: v.asn(c[3]), Prefix: v.prefix(c[4])}
	if c[0] == "A" {
		if originOf(c[6]) < 0 && originOf(c[7]) >= 0 {
			c = c[1:]
			c[5] = c[4]
		}
		e.Action, e.Attributes = Announced, v.piped(c[5:])
	}
	return r.checked(&e, v)
}

// A line of bgpreader is an element, or with -r a record. Version 1 lacks the
// router's two columns.
//
//	R or U|R, A, W or S|time|project|collector|router|router address|AS|peer|prefix|next hop|path|origin AS|communities|old|new
//	R or U|B, M or E|time|project|collector|router|router address|status|dump time
func (r *reader) bgpreaderLine(c []string) error {
	const tool = "bgpreader"
	r.piped = true
	r.found(tool, "bgpreader prints no LOCAL_PREF, ORIGIN or MED, so the shortest AS path wins; `bgpreader -m` prints them")
	if len(c) < 7 {
		return fewColumns(tool)
	}
	e := Entry{View: strings.TrimSpace(c[4] + " " + c[5])}
	if len(c) < 9 || len(c) == 14 {
		e.View = c[4]
	}
	switch c[1] {
	case "B", "M", "E":
		if c[0] == "R" && c[1] == "B" {
			r.handler.Begin(e.View)
		}
		return nil
	case "R":
	case "A":
		e.Action = Announced
	case "W":
		e.Action = Withdrawn
	case "S":
		e.Action = PeerDown
	default:
		return fmt.Errorf("the second column is %.40q, not R, A, W, S, B, M or E", c[1])
	}
	if len(c) != 16 && (len(c) != 14 || c[5] == "" || !isDigit(c[5][0])) {
		return fmt.Errorf("a line has %d columns, and bgpreader prints 16", len(c))
	}
	var v values
	e.Time, c = seconds(c[2]), c[len(c)-9:]
	e.PeerAS, e.Peer = v.asn(c[0]), v.address("peer", c[1])
	if e.Action == PeerDown && v.err == nil && (c[7] != "ESTABLISHED" || c[8] == c[7]) {
		r.Records++
		return nil
	}
	if e.Action != PeerDown {
		e.Prefix = v.prefix(c[2])
	}
	if e.Action == Listed || e.Action == Announced {
		e.Attributes = v.piped([]string{c[4], "IGP", c[3], "", "", c[6]})
	}
	return r.checked(&e, v)
}

// ownPeer stands for the router itself, as it does in MRT.
var ownPeer = netip.IPv4Unspecified()
