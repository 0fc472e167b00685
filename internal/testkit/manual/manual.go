// Package manual writes the pages of docs/reference from the descriptions in
// the source code, so that a feature's folder brings its own documentation.
// Only tests import it. docs/internals/manual.md shows how to write the
// descriptions.
package manual

import (
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
)

// Reference returns the pages that come from the source of a checkout, by file
// name. The error lists everything that lacks a description.
func Reference(checkout string) (map[string]string, error) {
	s := &source{checkout: checkout, positions: token.NewFileSet()}
	if err := filepath.WalkDir(checkout, s.read); err != nil {
		return nil, err
	}
	pages := map[string]string{
		"configuration.md": s.configuration(),
		"json.md":          s.json(),
		"metrics.md":       s.metrics(),
		"counters.md":      s.counters(),
	}
	return pages, errors.Join(s.problems...)
}

// source is the product's code, without its tests.
type source struct {
	checkout  string
	positions *token.FileSet
	files     []file
	problems  []error
}

type file struct {
	*ast.File
	dir string // relative to the checkout
}

func (s *source) read(path string, entry fs.DirEntry, err error) error {
	if err != nil {
		return err
	}
	name := strings.TrimPrefix(filepath.ToSlash(path), filepath.ToSlash(s.checkout)+"/")
	switch {
	case name == "bin", name == "dist", name == "test", name == "internal/testkit", entry.IsDir() && strings.HasPrefix(name, "."):
		return fs.SkipDir
	case !strings.HasSuffix(name, ".go"), strings.HasSuffix(name, "_test.go"):
		return nil
	}
	parsed, err := parser.ParseFile(s.positions, path, nil, parser.ParseComments|parser.SkipObjectResolution)
	s.files = append(s.files, file{parsed, filepath.Dir(name)})
	return err
}

func (s *source) problem(at ast.Node, format string, args ...any) {
	s.problems = append(s.problems, fmt.Errorf("%v: %s", s.positions.Position(at.Pos()), fmt.Sprintf(format, args...)))
}

// each calls visit for every node of type T in the source.
func each[T ast.Node](s *source, visit func(file, T)) {
	for _, f := range s.files {
		for node := range ast.Preorder(f.File) {
			if wanted, ok := node.(T); ok {
				visit(f, wanted)
			}
		}
	}
}

// literal returns the value of a string literal, and "" for any other node.
func literal(node ast.Node) string {
	lit, ok := node.(*ast.BasicLit)
	if !ok || lit.Kind != token.STRING {
		return ""
	}
	text, _ := strconv.Unquote(lit.Value)
	return text
}

// lastName returns Keys for both Keys and config.Keys.
func lastName(expr ast.Expr) string {
	switch expr := expr.(type) {
	case *ast.Ident:
		return expr.Name
	case *ast.SelectorExpr:
		return expr.Sel.Name
	}
	return ""
}

// Page is a generated Markdown page.
type Page struct{ strings.Builder }

// NewPage starts a page with its title and its introduction.
func NewPage(title, introduction string) *Page {
	p := &Page{}
	fmt.Fprintf(p, "<!-- Generated from the source code by \"make reference\". Do not edit. -->\n\n# %s\n\n%s\n", title, introduction)
	return p
}

// Table starts a table.
func (p *Page) Table(columns ...string) {
	p.WriteString("\n")
	p.Row(columns...)
	p.WriteString(strings.Repeat("|---", len(columns)) + "|\n")
}

// Row adds a row to the table.
func (p *Page) Row(cells ...string) {
	for _, cell := range cells {
		p.WriteString("| " + strings.ReplaceAll(oneLine(cell), "|", `\|`) + " ")
	}
	p.WriteString("|\n")
}

func oneLine(text string) string { return strings.Join(strings.Fields(text), " ") }

func code(text string) string { return "`" + text + "`" }
