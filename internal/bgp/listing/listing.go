// Package listing reads the routes that routers and tools print: the tables of
// Cisco, Arista, Juniper, Nokia, FRR, BIRD and OpenBGPD, and the lines of bgpdump,
// bgpreader and BGPKIT. It streams, and recognizes each form by its content, so a
// terminal's log may hold several forms, among prompts and other output.
package listing

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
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
	// Best is set if the router marks the path as its best. Weighted is set if the
	// router gives a neighbor's path a weight, which counts before LOCAL_PREF.
	Best, Weighted bool
}

// Reasons for leaving something out.
const (
	SkipFamily  = "other_address_family"
	SkipSent    = "sent_by_the_router"
	SkipUnused  = "damped_or_withdrawn"
	SkipVRF     = "other_vrf"
	SkipInvalid = "invalid"
	SkipHidden  = "hidden"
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
	// SkippedTables names the first few VRFs and address families that were left out.
	SkippedTables []string
}

// maxPreamble is how many lines may pass before the first route.
const maxPreamble = 20_000

type reader struct {
	Summary
	text    *unpack.Text
	handler Handler
	// vrf is the VRF to read, or "" for the default one.
	vrf string
	// host is the router's name in the last prompt, and command is the table that
	// the command after that prompt asked for.
	host    string
	command scope
	section section
	show    showTable
	bird    birdTable
	// piped is set once a line of pipe-separated columns has come.
	piped bool
	// other is what the lines that hold no route suggest.
	other clues
}

// Read reads the unicast routes of one VRF, or with "" those of the default VRF.
// An error other than *NoRoutes is about the line
// that text has reached, and is io.ErrUnexpectedEOF if the text is cut short.
func Read(text *unpack.Text, vrf string, h Handler) (Summary, error) {
	r := &reader{text: text, handler: h, vrf: vrfName(vrf)}
	err := r.readAll()
	if r.Records == 0 && (err == nil || len(r.Forms) == 0 && (errors.Is(err, unpack.ErrLongLine) || errors.Is(err, unpack.ErrBinary))) {
		err = r.other.verdict(r.Forms, err)
	}
	return r.Summary, err
}

func (r *reader) readAll() error {
	for r.Records > 0 || r.text.Lines() < maxPreamble {
		if !r.show.pending() && r.text.AtJSON() {
			if err := r.endTable(); err != nil {
				return err
			}
			if err := r.findTables(r.text.JSON(), ""); err != nil {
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
	if !r.show.pending() && isPrompt(line) {
		err := r.endTable()
		r.readPrompt(line)
		return err
	}
	for _, form := range [...]func(*reader, string) (bool, error){(*reader).sectionLine, (*reader).birdLine, (*reader).pipeLine, (*reader).showLine} {
		if taken, err := form(r, line); taken || err != nil {
			return err
		}
	}
	r.other.see(line)
	return nil
}

func (r *reader) end() error {
	err := r.endTable()
	if r.show.pending() || errors.Is(err, errIncomplete) || errors.Is(err, errBIRDAttributes) {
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
	const most = 20
	if len(r.Notes) < most && !slices.Contains(r.Notes, note) {
		r.Notes = append(r.Notes, note)
	}
}

// setWeight records that a neighbor's path has a weight.
func (r *reader) setWeight(e *Entry, weight uint32) {
	e.Weighted = weight != 0 && e.Peer != ownPeer
	if e.Weighted {
		r.note("some paths have a weight, which counts here but which BGP does not carry to a route server; use LOCAL_PREF")
	}
}

func (r *reader) noteLinkLocal(e *Entry) {
	if e.NextHop.Is6() && e.NextHop.IsLinkLocalUnicast() {
		r.note("some paths show only a link-local next hop, which stands for their exit; FRR's JSON and MRT have the global one")
	}
}

func (r *reader) warn(warning string) {
	const most = 10
	if len(r.Warnings) < most {
		r.Warnings = append(r.Warnings, warning)
	}
}
