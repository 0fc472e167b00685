package listing

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/asnfwd/asnfwd/internal/unpack"
)

// junosTable reads one table of Junos's `show route`, in the brief, terse,
// detail or extensive form:
//
//	198.51.100.0/24    *[BGP/170] 00:10:00, MED 5, localpref 100
//	                      AS path: 64500 I, validation-state: valid
//	                    >  to 192.0.2.1 via et-0/0/1.0
//
//	* ? 198.51.100.0/24    B 170        100          5                  64500 I
//	  valid                                            >192.0.2.1
//
//	198.51.100.0/24 (1 entry, 1 announced)
//	        *BGP    Preference: 170/-101
//	                Next hop: 192.0.2.1 via et-0/0/1.0, selected
//	                AS path: 64500 I
type junosTable struct {
	*reader
	scope         scope
	terse, detail bool
	// prefix applies to the paths that name none. terseMark is the mark of a
	// prefix so long that its first path is on the next line.
	prefix    netip.Prefix
	terseMark string
	path      *junosPath
	// wrapped is the width of the last line if the AS path goes on in the next, or 0.
	wrapped int
}

const junosForm = "Junos's show route"

var (
	junosTableLine  = regexp.MustCompile(`^(\S+): \d+ destinations, (?:.* (\d+) hidden)?`)
	junosBriefLine  = regexp.MustCompile(`^(\S*?) *([*+@#-]?)\[([A-Za-z][\w-]*)( *|/[\d/-]+)\](.*)`)
	junosDetailLine = regexp.MustCompile(`^([*+@#-]?)([A-Za-z][\w-]*)(?: +Preference: (\d*).*)?$`)
	junosTerseLine  = regexp.MustCompile(`^ *([*+@#-]?) *(?:[?VIN] +)?(\S+/\d+)?(?: *([A-Z]) +(\d*)( .*)?)?$`)
	junosPeerAS     = regexp.MustCompile(`Peer AS: +([\d.]+)`)
	junosMED        = regexp.MustCompile(`\bMetric: (\d+)`)

	errJunosNeighbor = errors.New("this lists the routes of one neighbor; give the output of `show route protocol bgp`")
)

func (t *junosTable) line(line string) error {
	line = expandTabs(line)
	text := strings.TrimSpace(line)
	switch {
	case t.wrapped > 0 && !strings.Contains(text, " via ") && !strings.Contains(text, "[BGP"):
		if len(t.path.asPath) > unpack.MaxLine {
			return unpack.ErrLongLine
		}
		t.setASPath(unwrap(t.path.asPath, t.wrapped, line), line)
		return nil
	case strings.Contains(text, " destinations, "):
		m := junosTableLine.FindStringSubmatch(text)
		if m != nil {
			t.scope = junosScope(m[1])
			t.beginTable(junosForm, t.host, t.scope)
			t.noteJunosHidden(m[1], m[2])
		}
		return nil
	case strings.HasPrefix(text, "A ") && strings.Contains(text, " Destination "):
		t.terse = true
		return nil
	case strings.HasPrefix(text, "Prefix ") && strings.Contains(text, "Lclpref"):
		return errJunosNeighbor
	case strings.HasSuffix(text, " announced)"):
		t.detail = true
		if strings.HasPrefix(text, "* ") {
			return errJunosNeighbor
		}
		prefix, _, _ := strings.Cut(text, " ")
		return cmp.Or(t.end(), t.setPrefix(prefix))
	case t.terse:
		return t.terseLine(line)
	case t.detail:
		return t.detailLine(text, line)
	}
	return t.briefLine(text, line)
}

func (t *junosTable) setPrefix(prefix string) error {
	if prefix == "" || t.skipReason(t.scope) != "" {
		return nil
	}
	var v values
	t.prefix = v.prefix(prefix)
	return v.err
}

func (t *junosTable) setASPath(path, line string) {
	t.path.asPath, t.wrapped = path, 0
	if t.path.protocol == "BGP" && !junosOrigin.MatchString(path) {
		t.wrapped = len(line)
	}
}

// startPath ends the previous path. A BGP route without a preference is one
// that the import policy rejected.
func (t *junosTable) startPath(prefix, mark, protocol, preference string) error {
	if err := cmp.Or(t.end(), t.setPrefix(prefix)); err != nil {
		return err
	}
	t.found(junosForm)
	t.path = &junosPath{prefix: t.prefix, mark: mark, protocol: protocol, hidden: preference == "", detailed: t.detail}
	return nil
}

func (t *junosTable) end() error {
	p := t.path
	t.path, t.wrapped = nil, 0
	switch {
	case p == nil:
		return nil
	case t.skipReason(t.scope) != "":
		t.skipIn(t.scope)
		return nil
	case !p.prefix.IsValid():
		return errNoFirstPrefix
	}
	return t.junosEntry(t.host, p)
}

func (t *junosTable) briefLine(text, line string) error {
	if strings.Contains(text, "]") {
		m := junosBriefLine.FindStringSubmatch(text)
		if m != nil && m[3] != "edit" {
			return t.briefPath(m[1], m[2], m[3], strings.TrimSpace(m[4]), m[5])
		}
	}
	hop, selected := strings.CutPrefix(text, ">")
	kind, rest, _ := strings.Cut(strings.TrimSpace(hop), " ")
	switch {
	case rest == "" && strings.Contains(kind, "/") && network(kind).IsValid():
		return cmp.Or(t.end(), t.setPrefix(kind)) // A long prefix has a line to itself.
	case strings.Contains(text, "[BGP/") && t.skipReason(t.scope) == "":
		return fmt.Errorf("%.80q is not a prefix and a BGP path", text)
	case t.path == nil:
	case strings.HasPrefix(text, "AS path:"):
		t.setASPath(text[len("AS path:"):], line)
	case kind == "to" || kind == "via":
		address, _, _ := strings.Cut(rest, " ")
		t.path.addGateway(address, selected)
	case kind == "Unusable":
		t.path.hidden = true
	case kind == "Discard" || kind == "Reject" || kind == "Indirect" || kind == "Receive":
		t.path.hasNextHop = true
	case t.skipReason(t.scope) == "" && network(kind).IsValid():
		t.other.see(line)
	}
	return nil
}

func (t *junosTable) briefPath(prefix, mark, protocol, preference, details string) error {
	if err := t.startPath(prefix, mark, protocol, preference); err != nil {
		return err
	}
	for detail := range strings.SplitSeq(details, ",") {
		switch name, value, _ := strings.Cut(strings.TrimSpace(detail), " "); name {
		case "MED":
			t.path.med = value
		case "localpref":
			t.path.localPref = value
		case "from":
			t.path.peer = nextHop(value)
		}
	}
	return nil
}

func (t *junosTable) detailLine(text, line string) error {
	if text == "BGP" || strings.Contains(text, " Preference: ") {
		m := junosDetailLine.FindStringSubmatch(text)
		if m != nil {
			return t.startPath("", m[1], m[2], m[3])
		}
	}
	p := t.path
	if p == nil {
		return nil // Before the first path, `extensive` lists what was advertised.
	}
	name, value, _ := strings.Cut(text, ":")
	value = strings.TrimSpace(value)
	first, _, _ := strings.Cut(value, " ")
	switch name {
	case "Source":
		p.peer = nextHop(first)
	case "Next hop":
		p.addGateway(first, strings.HasSuffix(value, "selected"))
	case "Protocol next hop":
		p.bgpNextHop, p.hasNextHop = cmp.Or(p.bgpNextHop, nextHop(first)), true
	case "Next hop type", "State":
		p.hasNextHop = true
		p.hidden = p.hidden || strings.Contains(value, "Unusable") || strings.Contains(value, "Hidden")
	case "Local AS", "Peer AS":
		p.peerAS = submatch(junosPeerAS, text)
	case "Age":
		p.med = submatch(junosMED, text)
	case "Localpref":
		p.localPref = first
	case "Communities":
		p.communities = value
	case "AS path":
		// AS_PATH and AS4_PATH may be listed apart, before the merged path.
		if p.asPath == "" && first != "AS2" && first != "AS4" && first != "Recorded" {
			t.setASPath(value, line)
		}
	}
	return nil
}

func submatch(pattern *regexp.Regexp, s string) string {
	m := pattern.FindStringSubmatch(s)
	if m != nil {
		return m[1]
	}
	return ""
}

func (t *junosTable) terseLine(line string) error {
	// Where the columns end, counted from the end of the preference.
	const localPrefEnd, medEnd = 11, 22
	m := junosTerseLine.FindStringSubmatch(strings.TrimRight(line, " "))
	switch {
	case m == nil || m[2]+m[3] == "":
		t.terseNextHop(splitWords(nil, line), line)
		return nil
	case m[3] == "":
		t.terseMark = m[1]
		return cmp.Or(t.end(), t.setPrefix(m[2]))
	}
	protocol := m[3]
	if protocol == "B" {
		protocol = "BGP"
	}
	if err := t.startPath(m[2], m[1]+t.terseMark, protocol, m[4]); err != nil {
		return err
	}
	t.terseMark = ""
	words := splitWords(nil, m[5])
	for ; len(words) > 0 && words[0].end <= medEnd && isNumber(words[0].text); words = words[1:] {
		if words[0].end <= localPrefEnd {
			t.path.localPref = words[0].text
		} else {
			t.path.med = words[0].text
		}
	}
	t.terseNextHop(words, m[5])
	t.wrapped = 0
	if protocol == "BGP" && t.path.asPath != "" {
		t.setASPath(t.path.asPath, line)
	}
	return nil
}

// terseNextHop reads the last two columns: a next hop, an AS path, or both.
func (t *junosTable) terseNextHop(words []word, line string) {
	p := t.path
	for _, w := range words {
		address, selected := strings.CutPrefix(w.text, ">")
		switch {
		case p == nil:
			return
		case w.text == "Unusable":
			p.hidden = true
		case selected || nextHop(address).IsValid() || w.text == "Discard" || w.text == "Reject":
			p.addGateway(address, selected)
		case p.asPath == "" && (len(w.text) == 1 || strings.ContainsAny(w.text[:1], "0123456789([{")):
			p.asPath = line[w.end-len(w.text):]
			return
		}
	}
}
