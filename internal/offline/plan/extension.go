package plan

import (
	"encoding/json"
	"html/template"
	"io"

	"github.com/spf13/pflag"

	"github.com/asnfwd/asnfwd/fib"
)

// Extension is a feature's part of `asnfwd plan`. Its methods are called in the
// order given here.
type Extension interface {
	AddFlags(*pflag.FlagSet)
	// Files checks the flags, and names the files that they read and write.
	Files() (inputs []string, outputs []Output, err error)
	// Load reads those inputs. It comes before the table, which takes longer.
	Load(stdin io.Reader) error
	// Analyze is called for each address family. It returns nil if it has nothing
	// to add, and may leave out the HTML unless a page is wanted.
	Analyze(table *fib.Table, page bool) (*Section, error)
}

// Output is a file that an extension writes.
type Output struct {
	Flag, Name string
	Write      func(io.Writer) error
}

// Section is an extension's part of one family's report.
type Section struct {
	// Field is the name of Value in JSON.
	Field string
	Value any
	// Text has columns that are separated by tabs.
	Text string
	HTML template.HTML
}

// Extend adds an extension's section to the report of each family.
func (p *Plan) Extend(e Extension, page bool) error {
	for _, family := range []*Plan{p, p.Plan6} {
		s, err := e.Analyze(family.table, page)
		if err != nil {
			return err
		}
		if s != nil {
			family.Sections = append(family.Sections, *s)
		}
	}
	return nil
}

// MarshalJSON appends the fields of the sections to the report's own.
func (r Report) MarshalJSON() ([]byte, error) {
	type plain Report
	object, err := json.Marshal(plain(r))
	if err != nil {
		return nil, err
	}
	for _, s := range r.Sections {
		field, err := json.Marshal(map[string]any{s.Field: s.Value})
		if err != nil {
			return nil, err
		}
		object[len(object)-1] = ','
		object = append(object, field[1:]...)
	}
	return object, nil
}
