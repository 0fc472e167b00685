package manual

import (
	"cmp"
	"fmt"
	"go/ast"
	"maps"
	"path"
	"reflect"
	"slices"
	"strings"
)

const (
	module        = "github.com/asnfwd/asnfwd/"
	jsonDirective = "//reference:json "

	jsonIntroduction = "These are the fields that each command prints with `--json`. Later releases may add fields, but will not remove or rename any.\n" +
		"A value that does not exist is `null` or is left out, and a command that fails prints no JSON. In a name, `[]` marks an array."
)

// declared is a named type, with the file whose imports its fields refer to.
type declared struct {
	*ast.TypeSpec
	in file
}

type jsonPage struct {
	*Page
	source *source
	types  map[string]declared // by directory and name
	// listed says where a struct's fields are, so that none is listed twice.
	listed  map[*ast.TypeSpec]string
	heading string
}

// json lists the fields of each struct whose comment has the line
// "//reference:json HEADING", and of the structs inside it.
func (s *source) json() string {
	p := jsonPage{Page: NewPage("JSON", jsonIntroduction), source: s, types: map[string]declared{}, listed: map[*ast.TypeSpec]string{}}
	replies := map[string]declared{}
	each(s, func(f file, decl *ast.GenDecl) {
		for _, spec := range decl.Specs {
			named, ok := spec.(*ast.TypeSpec)
			if !ok {
				continue
			}
			p.types[f.dir+"."+named.Name.Name] = declared{named, f}
			for _, line := range cmp.Or(decl.Doc, &ast.CommentGroup{}).List {
				if heading, ok := strings.CutPrefix(line.Text, jsonDirective); ok {
					replies[heading] = declared{named, f}
				}
			}
		}
	})
	for _, p.heading = range slices.Sorted(maps.Keys(replies)) {
		fmt.Fprintf(p, "\n## %s\n", p.heading)
		p.Table("field", "meaning")
		p.listed[replies[p.heading].TypeSpec] = "the top level"
		p.fields("", replies[p.heading])
		clear(p.listed)
	}
	return p.String()
}

func (p *jsonPage) fields(prefix string, t declared) {
	for _, field := range t.Type.(*ast.StructType).Fields.List {
		inner, brackets := p.resolve(t.in, field.Type)
		name, _, _ := strings.Cut(reflect.StructTag(tagOf(field)).Get("json"), ",")
		if len(field.Names) == 0 && name == "" && inner.TypeSpec != nil {
			p.fields(prefix, inner)
		}
		if name == "" || name == "-" {
			continue
		}
		name = prefix + name + brackets
		text := p.describe(field)
		if where, listed := p.listed[inner.TypeSpec]; listed {
			p.Row(code(name), text+"; it has the fields of "+where)
			continue
		}
		p.Row(code(name), text)
		if inner.TypeSpec != nil {
			p.listed[inner.TypeSpec] = code(name)
			p.fields(name+".", inner)
		}
	}
}

func tagOf(field *ast.Field) string {
	if field.Tag == nil {
		return ""
	}
	return literal(field.Tag)
}

// describe returns the description in a field's comment, which is either "// what it
// holds" behind the field, or "// Name is what it holds." above it.
func (p *jsonPage) describe(field *ast.Field) string {
	text := oneLine(cmp.Or(field.Comment, field.Doc).Text())
	for _, name := range field.Names {
		if rest, named := strings.CutPrefix(text, name.Name+" "); named {
			text = strings.TrimPrefix(strings.TrimPrefix(rest, "is "), "are ")
		}
	}
	if text == "" {
		p.source.problem(field, "this JSON field needs a comment that says what it holds")
	}
	return strings.TrimSuffix(text, ".")
}

// resolve returns the struct of ours that a field holds, if there is one, and
// "[]" for each array around it.
func (p *jsonPage) resolve(in file, expr ast.Expr) (t declared, brackets string) {
	switch expr := expr.(type) {
	case *ast.StarExpr:
		return p.resolve(in, expr.X)
	case *ast.ArrayType:
		t, brackets = p.resolve(in, expr.Elt)
		return t, brackets + "[]"
	case *ast.Ident:
		t = p.types[in.dir+"."+expr.Name]
	case *ast.SelectorExpr:
		for _, imported := range in.Imports {
			dir := strings.TrimPrefix(literal(imported.Path), module)
			if path.Base(dir) == lastName(expr.X) {
				t = p.types[dir+"."+expr.Sel.Name]
			}
		}
	}
	if t.TypeSpec == nil {
		return t, ""
	}
	if _, isStruct := t.Type.(*ast.StructType); isStruct {
		return t, ""
	}
	return p.resolve(t.in, t.Type)
}
