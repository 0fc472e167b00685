package roa

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"

	"github.com/asnfwd/asnfwd/internal/unpack"
)

var errNoROAs = errors.New(`it holds no ROAs; give a validator's export, as JSON with a list "roas" or as CSV`)

// ReadExport reads what Routinator, rpki-client, FORT and OctoRPKI export, as
// JSON or CSV, plain or compressed.
func ReadExport(r io.Reader) (*Table, error) {
	content, _, err := unpack.Open(r)
	if err != nil {
		return nil, err
	}
	text := unpack.NewText(content)
	var e export
	if text.AtJSON() {
		err = e.readJSON(text.JSON())
	} else {
		err = e.readCSV(text)
	}
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return nil, fmt.Errorf("cut short after %d ROAs", len(e))
	case err != nil:
		return nil, err
	case len(e) == 0:
		return nil, errNoROAs
	}
	return NewTable(e), nil
}

type export []ROA

func (e *export) add(asn, prefix, maxLength string) error {
	if len(*e) == MaxROAs {
		return ErrTooMany
	}
	p, err := netip.ParsePrefix(strings.TrimSpace(prefix))
	if err != nil {
		return fmt.Errorf("%.60q is not a prefix", prefix)
	}
	origin, err := strconv.ParseUint(strings.TrimPrefix(strings.ToUpper(strings.TrimSpace(asn)), "AS"), 10, 32)
	if err != nil {
		return fmt.Errorf("%.60q is not an AS number", asn)
	}
	length, err := strconv.Atoi(cmp.Or(strings.TrimSpace(maxLength), strconv.Itoa(p.Bits())))
	if err != nil {
		return fmt.Errorf("%.60q is not a length", maxLength)
	}
	roa, err := New(p, length, uint32(origin))
	*e = append(*e, roa)
	return err
}

// word is a number that some validators write as a string.
type word string

func (w *word) UnmarshalJSON(b []byte) error {
	if string(b) != "null" {
		*w = word(bytes.Trim(b, `"`))
	}
	return nil
}

func (e *export) readJSON(j *unpack.JSON) error {
	return j.Object(func(key string) error {
		if key != "roas" {
			return j.Skip()
		}
		return j.Array(func() error {
			var r struct {
				ASN, MaxLength word
				Snake          word `json:"max_length"`
				Prefix         string
			}
			number := len(*e) + 1
			err := j.Decode(&r)
			if errors.As(err, new(*json.UnmarshalTypeError)) {
				err = errors.New(`it is not an object with "asn", "prefix" and "maxLength"`)
			} else if err == nil {
				err = e.add(string(r.ASN), r.Prefix, string(cmp.Or(r.MaxLength, r.Snake)))
			}
			if err != nil {
				return fmt.Errorf("ROA %d: %w", number, err)
			}
			return nil
		})
	})
}

// readCSV finds the columns by their heading, which a URI may precede.
func (e *export) readCSV(text *unpack.Text) error {
	asn := -1
	for {
		line, err := text.Line()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("line %d: %w", text.Lines(), err)
		}
		columns := strings.Split(line, ",")
		if strings.Contains(line, `"`) {
			columns, _ = csv.NewReader(strings.NewReader(line)).Read()
		}
		switch {
		case strings.Trim(line, ", \t") == "":
		case len(columns) >= 3 && strings.EqualFold(strings.TrimSpace(columns[0]), "ASN"):
			asn = 0
		case len(columns) >= 4 && strings.EqualFold(strings.TrimSpace(columns[1]), "ASN"):
			asn = 1
		case asn < 0:
			return fmt.Errorf("it starts with %.40q, so %w", line, errNoROAs)
		case len(columns) < asn+3:
			return fmt.Errorf("line %d: too few columns", text.Lines())
		default:
			if err := e.add(columns[asn], columns[asn+1], columns[asn+2]); err != nil {
				return fmt.Errorf("line %d: %w", text.Lines(), err)
			}
		}
	}
}
