package plan

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// Outputs names the files that a plan is written to. Each may be empty, or "-"
// to take the report's place on standard output.
type Outputs struct {
	Table, Core, Table6, Core6, HTML string
	// JSON is set if the report has been asked for as JSON.
	JSON bool
	// More are those of extensions.
	More []Output
}

type output struct {
	flag, name string
	write      func(*Plan, io.Writer) error
}

func (o Outputs) list() []output {
	var list []output
	for _, out := range []output{
		{"--table", o.Table, (*Plan).WriteTable},
		{"--core", o.Core, (*Plan).WriteCore},
		{"--table6", o.Table6, func(p *Plan, w io.Writer) error { return p.Plan6.WriteTable(w) }},
		{"--core6", o.Core6, func(p *Plan, w io.Writer) error { return p.Plan6.WriteCore(w) }},
		{"--html", o.HTML, (*Plan).WriteHTML},
	} {
		if out.name != "" {
			list = append(list, out)
		}
	}
	for _, out := range o.More {
		list = append(list, output{out.Flag, out.Name, func(_ *Plan, w io.Writer) error { return out.Write(w) }})
	}
	return list
}

// Check refuses outputs that would overwrite an input or each other.
func (o Outputs) Check(inputs []string) error {
	list := o.list()
	for i, out := range list {
		if out.name == "-" && o.JSON {
			return fmt.Errorf("%s and --json would both write to standard output; name a file", out.flag)
		}
		for _, earlier := range list[:i] {
			if sameFile(out.name, earlier.name) {
				return fmt.Errorf("%s and %s would both write to %s; name two files", earlier.flag, out.flag, out.name)
			}
		}
		for _, input := range inputs {
			if input != "-" && input != "" && sameFile(out.name, input) {
				return fmt.Errorf("%s would overwrite the input %s; name another file", out.flag, input)
			}
		}
	}
	return nil
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	if errA == nil && errB == nil {
		return os.SameFile(infoA, infoB) && infoA.Mode().IsRegular()
	}
	return filepath.Clean(a) == filepath.Clean(b)
}

// Write writes the files, and then the report unless one of them took stdout.
func (o Outputs) Write(p *Plan, stdout io.Writer, report func(io.Writer) error) error {
	for _, out := range o.list() {
		write := func(w io.Writer) error { return out.write(p, w) }
		if out.name == "-" {
			report = write
		} else if err := writeFile(out.name, write); err != nil {
			return fmt.Errorf("%s: %w", out.flag, pathError(err))
		}
	}
	return report(stdout)
}

func writeFile(name string, write func(io.Writer) error) error {
	f, err := os.Create(name)
	if err != nil {
		return err
	}
	return errors.Join(write(f), f.Close())
}
