package collector

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/netsampler/goflow2/v2/decoders/netflow"
)

// Versions in the header of a datagram.
const (
	netflow9 = 9
	ipfix    = 10
)

// Limits for one exporter.
const (
	maxTemplates = 1024
	maxFields    = 256
	// maxHeldBytes is how much data may wait for its template.
	maxHeldBytes = 4 << 20
	// heldOverhead stands for the memory that a held set takes besides its bytes.
	heldOverhead = 64
)

const firstDataSet = 256

// domain is one line card or process of an exporter. It has its own templates.
type domain struct {
	version uint16
	id      uint32
}

type templateKey struct {
	domain
	id uint16
}

type template struct {
	fields []netflow.Field
	// options is set for a template of option records, whose first fields are their scope.
	options bool
	scopes  int
	// size is the least that a record takes.
	size int
}

type set struct {
	templateKey
	body []byte
}

// heldSets are data sets that came before their template, the oldest first.
type heldSets struct {
	sets  []set
	bytes int
}

func (h *heldSets) add(s set) {
	h.sets = append(h.sets, set{s.templateKey, bytes.Clone(s.body)})
	h.bytes += len(s.body) + heldOverhead
	for h.bytes > maxHeldBytes {
		h.bytes -= len(h.sets[0].body) + heldOverhead
		h.sets[0], h.sets = set{}, h.sets[1:]
	}
}

// sets decodes a datagram of NetFlow 9 or IPFIX. It splits the sets itself, to hold
// those that lack a template, and to check lengths before goflow2 allocates by them.
func (e *Exporter) sets(datagram []byte, version uint16) error {
	sets, err := split(datagram, version)
	if err != nil {
		return err
	}
	learnt := map[templateKey]*template{}
	for _, s := range sets {
		if err := readTemplates(s, learnt); err != nil {
			return err
		}
	}
	e.learn(learnt)
	for _, s := range sets {
		switch t := e.templates[s.templateKey]; {
		case s.id < firstDataSet:
		case t == nil:
			e.held.add(s)
		default:
			err = errors.Join(err, e.records(s, t))
		}
	}
	return err
}

func split(datagram []byte, version uint16) (sets []set, err error) {
	header := 20
	if version == ipfix {
		stated := int(binary.BigEndian.Uint16(datagram[2:]))
		if stated > len(datagram) {
			return nil, errCutShort
		}
		header, datagram = 16, datagram[:stated]
	}
	if len(datagram) < header {
		return nil, errCutShort
	}
	from := domain{version, binary.BigEndian.Uint32(datagram[header-4:])}
	for rest := datagram[header:]; !isPadding(rest); {
		if len(rest) < 4 {
			return nil, errCutShort
		}
		id, length := binary.BigEndian.Uint16(rest), int(binary.BigEndian.Uint16(rest[2:]))
		if length < 4 || length > len(rest) {
			return nil, fmt.Errorf("set %d claims %d bytes, and %d are left", id, length, len(rest))
		}
		sets, rest = append(sets, set{templateKey{from, id}, rest[4:length]}), rest[length:]
	}
	return sets, nil
}

func isPadding(b []byte) bool { return !slices.ContainsFunc(b, func(c byte) bool { return c != 0 }) }

// readTemplates adds the templates of a set, if it is a template set.
func readTemplates(s set, learnt map[templateKey]*template) error {
	kind := s.id
	if s.version == ipfix {
		kind -= 2
	}
	if kind > 1 {
		return nil
	}
	for in := bytes.NewBuffer(s.body); in.Len() >= 4 && !isPadding(in.Bytes()); {
		head := in.Next(4)
		id, count, t := binary.BigEndian.Uint16(head), int(binary.BigEndian.Uint16(head[2:])), &template{options: kind == 1}
		if count == 0 && s.version == ipfix {
			continue // A withdrawal, which over UDP is ignored (RFC 7011 §8.4).
		}
		if t.options {
			if in.Len() < 2 {
				return errCutShort
			}
			t.scopes = int(binary.BigEndian.Uint16(in.Next(2)))
			if s.version == netflow9 {
				// It gives the bytes of the scope's fields, and then those of the others.
				t.scopes, count = count/4, (count+t.scopes)/4
			}
		}
		if id < firstDataSet || count > maxFields {
			return fmt.Errorf("template %d has %d fields; its number must be %d or more, and its fields at most %d", id, count, firstDataSet, maxFields)
		}
		if err := t.readFields(in, count, s.version); err != nil {
			return fmt.Errorf("template %d: %w", id, err)
		}
		learnt[templateKey{s.domain, id}] = t
	}
	return nil
}

func (t *template) readFields(in *bytes.Buffer, count int, version uint16) error {
	const variableLength = 0xffff
	for range count {
		var f netflow.Field
		if netflow.DecodeField(in, &f, version == ipfix) != nil {
			return errCutShort
		}
		t.fields = append(t.fields, f)
		if f.Length == variableLength {
			t.size++
		} else {
			t.size += int(f.Length)
		}
	}
	// Empty fields would let a few bytes of data cost many times their size in work.
	if t.size == 0 || t.size < count/2 {
		return errors.New("its fields are empty")
	}
	return nil
}

// learn replaces templates, as after an exporter's restart, and decodes what has
// waited for them: option records first, since they have the sampling rates.
func (e *Exporter) learn(learnt map[templateKey]*template) {
	fresh := false
	for key, t := range learnt {
		if e.templates[key] == nil {
			fresh = true
			if len(e.templates) >= maxTemplates {
				clear(e.templates) // Those in use are repeated every few minutes.
			}
		}
		e.templates[key] = t
	}
	if !fresh {
		return
	}
	for _, options := range []bool{true, false} {
		e.held.sets = slices.DeleteFunc(e.held.sets, func(s set) bool {
			t := e.templates[s.templateKey]
			if t == nil || t.options != options {
				return false
			}
			e.held.bytes -= len(s.body) + heldOverhead
			_ = e.records(s, t) // Its datagram has been accepted, and the records before a fault count.
			return true
		})
	}
}
