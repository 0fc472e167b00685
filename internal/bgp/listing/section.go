package listing

import (
	"errors"
	"regexp"
	"strings"
)

// A section reads one table of a form that spreads each path over several
// lines. It gets every line until a prompt or another table ends it.
type section interface {
	line(text string) error
	// end delivers the last path.
	end() error
}

// errIncomplete is the cause of errors about a path that lacks some of its
// lines. At the end of a file it means that the file is cut short.
var errIncomplete = errors.New("the path is incomplete")

// otherTable matches the first line of a form that is not read as a section.
var otherTable = regexp.MustCompile(`^(BGP (table|rout|VRF|instance)|For address family|Table \S+:$|BIRD \d|TABLE_DUMP|BGP4MP|flags: |Network +Next Hop)`)

// sectionLine reports whether a line starts a section or belongs to one.
func (r *reader) sectionLine(line string) (bool, error) {
	text := strings.TrimSpace(line)
	next := r.sectionAt(text)
	if next == nil && r.section == nil {
		return false, nil
	}
	// Checking the first letter spares most lines the regular expression.
	if next == nil && (strings.IndexByte("BFTfN", text[0]) < 0 || !otherTable.MatchString(text)) {
		return true, r.section.line(line)
	}
	if err := r.endTable(); err != nil || next == nil {
		return false, err
	}
	r.section, r.show = next, showTable{}
	return true, next.line(line)
}

// sectionAt returns the section that a line starts, or nil.
func (r *reader) sectionAt(text string) section {
	switch {
	case strings.Contains(text, " destinations, ") && junosTableLine.MatchString(text),
		r.section == nil && strings.Contains(text, "[BGP/"):
		return &junosTable{reader: r}
	case strings.HasPrefix(text, "BGP Router ID:") && !isSRLinux(r.section),
		r.section == nil && strings.HasPrefix(text, "Flag ") && strings.Contains(text, "LocalPref"):
		return &srosTable{reader: r, scope: r.command}
	case strings.HasPrefix(text, srLinuxTitle):
		return &srLinuxTable{reader: r}
	}
	return nil
}

// endTable delivers the path whose lines were being collected, if there is one.
func (r *reader) endTable() error {
	open := r.section
	r.section = nil
	if open != nil {
		return open.end()
	}
	return r.endBIRDRoute()
}

// unwrap joins a line to the text before it, whose last line had some width.
// Routers and editors wrap between words, but a full terminal wraps anywhere.
func unwrap(before string, width int, line string) string {
	const terminalWidth = 80
	if width < terminalWidth && line[0] != ' ' && !strings.HasSuffix(before, " ") {
		return before + " " + line
	}
	return before + line
}
