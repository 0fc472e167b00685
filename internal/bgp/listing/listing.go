// Package listing reads the routes that routers and tools print: `show ip bgp`,
// FRR's JSON, BIRD's `show route all`, and the lines of bgpdump, bgpreader and
// BGPKIT. It streams, and knows each form by its content, so a terminal's log
// may hold several, among prompts and other output.
package listing

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/asnfwd/asnfwd/internal/human"
	"github.com/asnfwd/asnfwd/internal/unpack"
)

// Action is what an Entry does.
type Action uint8

// The actions.
const (
	// Listed is a path in a table, and Announced one in a log of updates.
	Listed Action = iota
	Announced
	Withdrawn
	// PeerDown ends the peer's session. It has no prefix.
	PeerDown
)

// Entry is one path, or one change.
type Entry struct {
	Action Action
	// View names the router and table, as far as the text tells.
	View string
	// Time is when a listed path was dumped, in Unix seconds, or 0.
	Time int64
	// Peer is the unspecified address for the router's own routes. PeerAS is 0
	// where it is not known.
	Peer   netip.Addr
	PeerAS uint32
	Prefix netip.Prefix
	// ID is the path identifier (RFC 7911) if Numbered is set.
	ID       uint32
	Numbered bool
	Attributes
}

// Attributes are comparable, so that paths can share what is made of them.
type Attributes struct {
	// Path and Communities are text, for ParsePath and ParseCommunities.
	Path, Communities string
	// NextHop is unset if the text names no address.
	NextHop        netip.Addr
	LocalPref, MED uint32
	HasMED         bool
	Origin         uint8
}

// Reasons for leaving something out.
const (
	SkipFamily = "other_address_family"
	SkipSent   = "sent_by_the_router"
	SkipUnused = "damped_or_withdrawn"
)

// Handler is given what a text holds.
type Handler interface {
	// Begin says that a new dump of a view starts.
	Begin(view string)
	Entry(*Entry) error
	Skip(reason string)
}

// Summary tells what a text held.
type Summary struct {
	// Records counts the paths and changes, skipped ones too.
	Records int
	// Forms names the forms that were found.
	Forms []string
	// Notes say what the forms lack, and what else may make the result differ
	// from the router's own choice.
	Notes []string
	// Warnings say where routes may be missing.
	Warnings []string
}

// maxPreamble is how many lines may pass before the first route.
const maxPreamble = 20_000

type reader struct {
	Summary
	text    *unpack.Text
	handler Handler
	show    showTable
	bird    birdTable
	// piped is set once a line of pipe-separated columns has come.
	piped bool
	// other is what the lines that hold no route suggest.
	other clues
}

// Read reads text to its end. An error other than *NoRoutes is about the line
// that text has reached, and is io.ErrUnexpectedEOF if the text is cut short.
func Read(text *unpack.Text, h Handler) (Summary, error) {
	r := &reader{text: text, handler: h}
	err := r.readAll()
	if r.Records == 0 && (err == nil || len(r.Forms) == 0 && (errors.Is(err, unpack.ErrLongLine) || errors.Is(err, unpack.ErrBinary))) {
		err = r.other.verdict(r.Forms, err)
	}
	return r.Summary, err
}

func (r *reader) readAll() error {
	for r.Records > 0 || r.text.Lines() < maxPreamble {
		// Inside a wrapped route, a brace starts an AS_SET.
		if !r.show.pending() && r.text.AtJSON() {
			if err := r.endBIRDRoute(); err != nil {
				return err
			}
			if err := r.frrJSON(); err != nil {
				return err
			}
			continue
		}
		line, err := r.text.Line()
		switch {
		case errors.Is(err, io.EOF):
			return r.end()
		case err != nil:
			return err
		}
		if err := r.line(line); err != nil && r.text.Unended() {
			return io.ErrUnexpectedEOF
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) line(line string) error {
	if strings.TrimSpace(line) == "" {
		return nil
	}
	for _, form := range [...]func(*reader, string) (bool, error){(*reader).birdLine, (*reader).pipeLine, (*reader).showLine} {
		if taken, err := form(r, line); taken || err != nil {
			return err
		}
	}
	r.other.see(line)
	return nil
}

func (r *reader) end() error {
	err := r.endBIRDRoute()
	if r.show.pending() || errors.Is(err, errBIRDAttributes) {
		return io.ErrUnexpectedEOF
	}
	if err == nil && r.Records > 0 && r.other.routeLike > 0 {
		r.warn(fmt.Sprintf("left out %s with a prefix but in no form that can be read, such as %.80q", human.Count(r.other.routeLike, "line"), r.other.firstRouteLike))
	}
	return err
}

func (r *reader) entry(e *Entry) error {
	err := r.handler.Entry(e)
	if err == nil {
		r.Records++
	}
	return err
}

func (r *reader) skip(reason string) {
	r.Records++
	r.handler.Skip(reason)
}

// found names a form, and what it lacks.
func (r *reader) found(form string, notes ...string) {
	if !slices.Contains(r.Forms, form) {
		r.Forms = append(r.Forms, form)
		for _, note := range notes {
			r.note(note)
		}
	}
}

func (r *reader) note(note string) {
	if !slices.Contains(r.Notes, note) {
		r.Notes = append(r.Notes, note)
	}
}

func (r *reader) warn(warning string) {
	const most = 10
	if len(r.Warnings) < most {
		r.Warnings = append(r.Warnings, warning)
	}
}

// values parses many and keeps the first error.
type values struct{ err error }

func (v *values) failf(format string, args ...any) {
	if v.err == nil {
		v.err = fmt.Errorf(format, args...)
	}
}

// number takes 100.0 too, as tools for tables write a column that has gaps.
func (v *values) number(s string, bits int) uint32 {
	n, err := strconv.ParseUint(strings.TrimSuffix(s, ".0"), 10, bits)
	if err != nil {
		v.failf("%.40q is not a %d-bit number", s, bits)
	}
	return uint32(n)
}

// asn also takes asdot (RFC 5396).
func (v *values) asn(s string) uint32 {
	if high, low, dotted := strings.Cut(s, "."); dotted {
		return v.number(high, 16)<<16 | v.number(low, 16)
	}
	return v.number(s, 32)
}

func (v *values) address(what, s string) netip.Addr {
	a, err := netip.ParseAddr(s)
	if err != nil {
		v.failf("%s %.60q is not an address", what, s)
	}
	return a.Unmap().WithZone("")
}

func (v *values) prefix(s string) netip.Prefix {
	p, err := netip.ParsePrefix(s)
	if err != nil {
		v.failf("%.60q is not a prefix", s)
	}
	return p.Masked()
}

var origins = [...]string{"IGP", "EGP", "INCOMPLETE"}

func originOf(s string) int {
	return slices.IndexFunc(origins[:], func(name string) bool { return strings.EqualFold(name, s) })
}

func (v *values) origin(s string) uint8 {
	origin := originOf(s)
	if origin < 0 {
		v.failf("origin %.40q is not IGP, EGP or INCOMPLETE", s)
	}
	return uint8(origin)
}

// firstAS returns the AS that an external path starts with, or 0.
func firstAS(path string) uint32 {
	var v values
	first, _, _ := strings.Cut(path, " ")
	if first == "" || !isDigit(first[0]) {
		return 0
	}
	return v.asn(first)
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
