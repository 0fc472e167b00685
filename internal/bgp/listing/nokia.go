package listing

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/unpack"
)

// nokiaPath is one path of SR OS or SR Linux, as text. Its flags include the origin code.
type nokiaPath struct{ flags, prefix, nextHop, localPref, med, asPath string }

func (r *reader) nokiaEntry(view string, p *nokiaPath) error {
	switch {
	case strings.ContainsAny(p.flags, "hsp"): // history, suppressed by damping, purged
		r.skip(SkipUnused)
		return nil
	case !strings.Contains(p.flags, "*"):
		r.skip(SkipInvalid)
		return nil
	}
	var v values
	e := Entry{View: view, Prefix: v.prefix(p.prefix)}
	e.Best, e.Path, e.LocalPref = strings.Contains(p.flags, ">"), strings.TrimSpace(p.asPath), wire.DefaultLocalPref
	at := strings.IndexAny(p.flags, "ie?")
	if at >= 0 {
		e.Origin = uint8(strings.IndexByte("ie?", p.flags[at]))
	}
	// SR OS joins a link-local address and its interface with a dash.
	address, _, _ := strings.Cut(p.nextHop, "-")
	e.NextHop = v.address("next hop", address)
	e.Peer, e.PeerAS = e.NextHop, firstAS(e.Path)
	if e.NextHop.IsUnspecified() {
		e.Peer, e.PeerAS = ownPeer, 0
	}
	v.metrics(&e, p.localPref, p.med)
	r.noteLinkLocal(&e)
	return r.checked(&e, v)
}

// srosTable reads `show router bgp routes` of Nokia SR OS:
//
//	Flag  Network                                            LocalPref   MED
//	      Nexthop (Router)                                   Path-Id     IGP Cost
//	      As-Path                                                        Label
//	-------------------------------------------------------------------------------
//	u*>i  198.51.100.0/24                                    None        None
//	      192.0.2.1                                          None        0
//	      64500                                                          -
type srosTable struct {
	*reader
	scope    scope
	routerID string
	// listing is set between the column headings and the count of routes.
	listing bool
	paths   int
	path    *nokiaPath
}

const srosForm = "SR OS's show router bgp routes"

var (
	srosTitle     = regexp.MustCompile(`^BGP (.+) Routes$`)
	srosFirstLine = regexp.MustCompile(`^([ushdlxbpw*>]*[ie?][ushdlxbpw*>]*) +(\S+)(?: +(\S+) +(\S+))?`)
	srosCount     = regexp.MustCompile(`^Routes *: *(\d+)`)
)

func (t *srosTable) line(line string) error {
	text := strings.TrimSpace(expandTabs(line))
	if id, ok := strings.CutPrefix(text, "BGP Router ID:"); ok {
		t.routerID, _, _ = strings.Cut(strings.TrimSpace(id), " ")
		return nil
	}
	title := srosTitle.FindStringSubmatch(text)
	if title != nil {
		t.scope.family, t.listing = familyName(title[1]), false
		return t.end()
	}
	switch {
	case strings.HasPrefix(text, "Flag "):
		if !t.listing {
			t.beginTable(srosForm, t.routerID, t.scope, lacksPeers)
			t.listing, t.paths = true, 0
		}
		return t.end()
	case !t.listing:
		t.other.see(text)
		return nil
	case strings.HasPrefix(text, "---") || strings.HasPrefix(text, "==="):
		return t.end()
	}
	count := srosCount.FindStringSubmatch(text)
	if count != nil {
		t.listing = false
		if t.skipReason(t.scope) == "" && count[1] != strconv.Itoa(t.paths) {
			t.warn(fmt.Sprintf("the router says that it displayed %s routes, but the text has %d", count[1], t.paths))
		}
		return t.end()
	}
	m := srosFirstLine.FindStringSubmatch(text)
	if m != nil {
		err := t.end()
		t.path = &nokiaPath{flags: m[1], prefix: m[2], localPref: m[3], med: m[4]}
		t.paths++
		return err
	}
	// Two blanks end the first column. A long AS path goes on in further lines.
	column, _, _ := strings.Cut(text, "  ")
	switch p := t.path; {
	case t.skipReason(t.scope) != "":
	case p == nil:
		t.other.see(text)
	case p.nextHop == "":
		p.nextHop, _, _ = strings.Cut(column, " ")
	case len(p.asPath) > unpack.MaxLine:
		return unpack.ErrLongLine
	default:
		p.asPath += " " + strings.TrimSuffix(column, "-")
	}
	return nil
}

func (t *srosTable) end() error {
	p := t.path
	t.path = nil
	switch {
	case p == nil:
		return nil
	case t.skipReason(t.scope) != "":
		t.skipIn(t.scope)
		return nil
	case p.asPath == "":
		return fmt.Errorf("%.60s: %w: it lacks its next hop or AS path; give the whole output of `show router bgp routes`", p.prefix, errIncomplete)
	case strings.EqualFold(strings.TrimSpace(p.asPath), "No As-Path"):
		p.asPath = ""
	}
	return t.nokiaEntry(t.routerID, p)
}

// srLinuxTable reads `show network-instance default protocols bgp routes ipv4
// summary` of Nokia SR Linux. A cell that is too narrow goes on in the next row.
//
//	| Status | Network         | Next Hop  | MED | LocPref | Path Val         |
//	+========+=================+===========+=====+=========+==================+
//	| u*>    | 198.51.100.0/24 | 192.0.2.1 |     | 100     | [64500, 64511] i |
type srLinuxTable struct {
	*reader
	scope scope
	// cells are those of the row being collected, which is the heading at first.
	cells     []string
	inHeading bool
}

const (
	srLinuxTitle   = "Show report for the BGP route table of network-instance "
	srLinuxHeading = "Status|Network|NextHop|MED|LocPref|PathVal"
)

func isSRLinux(s section) bool {
	_, is := s.(*srLinuxTable)
	return is
}

func (t *srLinuxTable) line(line string) error {
	text := strings.TrimSpace(line)
	if name, ok := strings.CutPrefix(text, srLinuxTitle); ok {
		t.scope, t.inHeading = scope{vrf: vrfName(name)}, true
		return nil
	}
	if t.inHeading && strings.HasPrefix(text, "+=") {
		if strings.ReplaceAll(strings.Join(t.cells, "|"), " ", "") != srLinuxHeading {
			t.scope.family = cmp.Or(t.command.family, "routes other than unicast")
		}
		t.beginTable("SR Linux's BGP routes", t.host, t.scope, lacksPeers)
		t.cells, t.inHeading = nil, false
	}
	if text[0] != '|' {
		return t.end()
	}
	row := strings.Split(strings.Trim(text, "|"), "|")
	if len(row) < 2 || t.cells != nil && len(row) != len(t.cells) {
		return fmt.Errorf("%w: its row has too few or too many cells", errIncomplete)
	}
	// An invalid path has no status, so a second prefix also starts a new row.
	startsPath := strings.TrimSpace(row[0]) != "" || t.cells != nil && strings.Contains(t.cells[1], "/") && strings.ContainsAny(row[1], ".:")
	if startsPath {
		if err := t.end(); err != nil {
			return err
		}
	}
	if t.cells == nil {
		t.cells = make([]string, len(row))
	}
	for i, cell := range row {
		if len(t.cells[i]) > unpack.MaxLine {
			return unpack.ErrLongLine
		}
		t.cells[i] += strings.TrimSpace(cell)
	}
	return nil
}

var srLinuxPunctuation = strings.NewReplacer("[", "", "]", "", ", ", " ", ",", " ")

func (t *srLinuxTable) end() error {
	c := t.cells
	if c == nil || t.inHeading {
		return nil
	}
	t.cells = nil
	if t.skipReason(t.scope) != "" {
		t.skipIn(t.scope)
		return nil
	}
	path := strings.TrimRight(c[len(c)-1], "ie?")
	origin := c[len(c)-1][len(path):]
	if len(c) != 6 || origin == "" {
		return fmt.Errorf("%.60s: %w: it lacks its origin code", c[1], errIncomplete)
	}
	return t.nokiaEntry(t.host, &nokiaPath{
		flags: c[0] + origin, prefix: c[1], nextHop: c[2], med: c[3], localPref: c[4], asPath: srLinuxPunctuation.Replace(path),
	})
}
