package mrt

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/bgp/listing"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/unpack"
)

// readText reads the rest of a file as text.
func (d *Dump) readText(f *mrtFile) error {
	text := unpack.NewText(f.in)
	summary, err := listing.Read(text, d.VRF, &textHandler{Dump: d})
	d.counts.Records += summary.Records
	d.counts.Forms = append(d.counts.Forms, summary.Forms...)
	d.counts.Notes = append(d.counts.Notes, summary.Notes...)
	d.counts.Warnings = append(d.counts.Warnings, summary.Warnings...)
	d.counts.SkippedTables = summary.SkippedTables
	none, isNone := errors.AsType[*listing.NoRoutes](err)
	switch {
	case err == nil, isNone && none.Empty && f.next > 0:
		return nil
	case isNone && none.Empty:
		return err
	case isNone && f.next == 0:
		return fmt.Errorf("not an MRT file: %w", err)
	case isNone:
		f.offset = f.next
		return f.fail(errors.New("what follows is neither MRT nor a table"))
	}
	f.offset, f.line = f.next+text.Offset(), text.Lines()
	fault := f.fail(err)
	fault.Refused = !fault.CutShort && !text.Failed()
	return fault
}

// textHandler puts what a text lists into the Dump.
type textHandler struct {
	*Dump
	raw []byte
}

func (t *textHandler) Begin(view string)  { t.begin(t.viewCalled(view), false, 0) }
func (t *textHandler) Skip(reason string) { t.skip(reason) }

func (t *textHandler) Entry(e *listing.Entry) (err error) {
	p, family := t.peer(e.Peer, e.PeerAS), wire.FamilyOf(e.Prefix.Addr())
	switch {
	case !p.kept:
		t.skip(skipPeer)
		return nil
	case e.Action == listing.PeerDown:
		t.endSession(p)
		return nil
	case !t.families.Has(family):
		t.skip(skipFamily)
		return nil
	case e.Action == listing.Listed:
		t.continueAt(t.viewCalled(e.View), e.Time)
	default:
		t.leaveTables()
	}
	t.marksBest = t.marksBest || e.Best
	c := change{prefix: e.Prefix, id: e.ID}
	if e.Action != listing.Withdrawn {
		t.raw = appendKey(t.raw[:0], &e.Attributes)
		if c.attrs, err = t.attrs(p, family, formText, classOf(&e.Attributes), t.raw, func() (*wire.Attrs, error) { return attrsOf(&e.Attributes) }); err != nil {
			return err
		}
	}
	if e.Action == listing.Listed {
		t.list(p, c, e.Numbered)
	} else {
		t.update(p, c, e.Numbered)
	}
	return nil
}

// classOf carries the router's own choices into the RIB.
func classOf(a *listing.Attributes) (class rib.Class) {
	if a.Best {
		class |= rib.Selected
	}
	if a.Weighted {
		class |= rib.Preferred
	}
	return class
}

func appendKey(b []byte, a *listing.Attributes) []byte {
	b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(append(b, a.Origin), a.LocalPref), a.MED)
	if a.HasMED {
		b[0] |= 0x80
	}
	b = append(append(a.NextHop.AppendTo(b), '|'), a.Path...)
	return append(append(b, '|'), a.Communities...)
}

func attrsOf(a *listing.Attributes) (*wire.Attrs, error) {
	path, err := listing.ParsePath(a.Path)
	if err != nil {
		return nil, err
	}
	standard, large, err := listing.ParseCommunities(a.Communities)
	return &wire.Attrs{
		Path: path, Communities: wire.Words(standard...), Large: wire.Words(large...),
		NextHop: a.NextHop, LocalPref: a.LocalPref, MED: a.MED, HasMED: a.HasMED, Origin: a.Origin,
	}, err
}

// ownPeer stands for the router that wrote a file.
var ownPeer = netip.IPv4Unspecified()
