package release

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
)

// outsideView copies packages as another program sees them: a type from an
// internal package belongs to the public one that has an alias for it.
//
// apidiff knows a type of another package by its path alone. Given the packages
// as they are, it would call every move to internal/ a break, and miss a method
// that is later removed there.
//
// The second result lists the internal types that show without such an alias.
func outsideView(packages []*types.Package) (copies []*types.Package, nameless []string) {
	v := &view{homes: map[*types.Package]*types.Package{}, aliases: map[string]*types.TypeName{}, named: map[string]*types.Named{}}
	for _, p := range packages {
		v.homes[p] = types.NewPackage(p.Path(), p.Name())
		copies = append(copies, v.homes[p])
		for _, o := range exported(p) {
			if alias, ok := o.(*types.TypeName); ok && alias.IsAlias() {
				id := types.Unalias(o.Type()).String()
				if v.aliases[id] == nil {
					v.aliases[id] = alias
				}
			}
		}
	}
	for _, p := range packages {
		v.current = v.homes[p]
		for _, o := range exported(p) {
			v.current.Scope().Insert(v.object(o))
		}
	}
	return copies, v.nameless
}

// exported leaves out generic declarations, of which the release has none.
func exported(p *types.Package) (objects []types.Object) {
	for _, name := range p.Scope().Names() {
		o := p.Scope().Lookup(name)
		generic, ok := o.Type().(interface{ TypeParams() *types.TypeParamList })
		instance, _ := o.Type().(*types.Named)
		if o.Exported() && (!ok || generic.TypeParams().Len() == 0 || instance != nil && instance.TypeArgs().Len() > 0) {
			objects = append(objects, o)
		}
	}
	return objects
}

type view struct {
	homes   map[*types.Package]*types.Package
	current *types.Package
	// aliases and named are keyed by the original type, written in full.
	aliases  map[string]*types.TypeName
	named    map[string]*types.Named
	nameless []string
}

func (v *view) object(o types.Object) types.Object {
	t := v.copy(o.Type())
	switch o := o.(type) {
	case *types.Const:
		return types.NewConst(0, v.current, o.Name(), t, o.Val())
	case *types.Func:
		return types.NewFunc(0, v.current, o.Name(), t.(*types.Signature))
	case *types.Var:
		return types.NewVar(0, v.current, o.Name(), t)
	}
	if n, ok := t.(*types.Named); ok && n.Obj().Pkg() == v.current && n.Obj().Name() == o.Name() {
		return n.Obj()
	}
	return types.NewTypeName(0, v.current, o.Name(), t)
}

func (v *view) copy(t types.Type) types.Type {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		return v.copyNamed(t)
	case *types.Pointer:
		return types.NewPointer(v.copy(t.Elem()))
	case *types.Slice:
		return types.NewSlice(v.copy(t.Elem()))
	case *types.Array:
		return types.NewArray(v.copy(t.Elem()), t.Len())
	case *types.Map:
		return types.NewMap(v.copy(t.Key()), v.copy(t.Elem()))
	case *types.Chan:
		return types.NewChan(t.Dir(), v.copy(t.Elem()))
	case *types.Signature:
		return v.signature(nil, t)
	case *types.Struct:
		var fields []*types.Var
		for f := range t.Fields() {
			if f.Exported() || f.Embedded() {
				f = types.NewField(0, f.Pkg(), f.Name(), v.copy(f.Type()), f.Embedded())
			}
			fields = append(fields, f)
		}
		return types.NewStruct(fields, nil)
	case *types.Interface:
		var methods []*types.Func
		for m := range t.Methods() {
			methods = append(methods, v.method(v.current, nil, m))
		}
		return types.NewInterfaceType(methods, nil).Complete()
	default:
		return t
	}
}

func (v *view) copyNamed(t *types.Named) types.Type {
	id, from := t.String(), t.Obj().Pkg()
	if n, ok := v.named[id]; ok {
		return n
	}
	home, name := v.homes[from], t.Obj().Name()
	switch alias := v.aliases[id]; {
	case home != nil:
	case from == nil || !strings.HasPrefix(from.Path(), module+"internal/"):
		return v.foreign(t)
	case alias != nil:
		home, name = v.homes[alias.Pkg()], alias.Name()
	default:
		home = v.current
		if t.Obj().Exported() {
			v.nameless = append(v.nameless, id)
		}
	}
	n := types.NewNamed(types.NewTypeName(0, home, name, nil), nil, nil)
	v.named[id] = n
	n.SetUnderlying(v.copy(t.Underlying()))
	for m := range t.Methods() {
		receiver := types.Type(n)
		if _, ok := m.Signature().Recv().Type().(*types.Pointer); ok {
			receiver = types.NewPointer(n)
		}
		n.AddMethod(v.method(home, types.NewParam(0, home, "", receiver), m))
	}
	return n
}

// foreign keeps another module's type, but for its arguments, as in iter.Seq[Route].
func (v *view) foreign(t *types.Named) types.Type {
	var arguments []types.Type
	for a := range t.TypeArgs().Types() {
		arguments = append(arguments, v.copy(a))
	}
	if arguments == nil {
		return t
	}
	instance, _ := types.Instantiate(nil, t.Origin(), arguments, false) // fails only when it validates
	return instance
}

func (v *view) method(home *types.Package, receiver *types.Var, m *types.Func) *types.Func {
	s := m.Signature()
	if !m.Exported() { // only its existence can matter outside
		s = types.NewSignatureType(nil, nil, nil, nil, nil, false)
	}
	return types.NewFunc(0, home, m.Name(), v.signature(receiver, s))
}

func (v *view) signature(receiver *types.Var, s *types.Signature) *types.Signature {
	tuple := func(from *types.Tuple) *types.Tuple {
		var to []*types.Var
		for p := range from.Variables() {
			to = append(to, types.NewParam(0, p.Pkg(), p.Name(), v.copy(p.Type())))
		}
		return types.NewTuple(to...)
	}
	return types.NewSignatureType(receiver, nil, nil, tuple(s.Params()), tuple(s.Results()), s.Variadic())
}

func TestGateFollowsATypeIntoInternal(t *testing.T) {
	const (
		route    = "type Route struct{ Exit int }; func (*Route) Best() bool { return true }; const Limit = 1"
		front    = "type Route = inner.Route; const Limit = inner.Limit; func Find() *Route { return nil }"
		released = route + "; func Find() *Route { return nil }"
	)
	for _, c := range []struct{ name, inner, front, want string }{
		{"moved", route, front, ""},
		{"renamed there", strings.ReplaceAll(route, "Route", "Path"), strings.Replace(front, "inner.Route", "inner.Path", 1), ""},
		{"made generic", "type Of[A any] struct{ Exit A }; func (*Of[A]) Best() bool { return true }; const Limit = 1", strings.Replace(front, "inner.Route", "inner.Of[int]", 1), ""},
		{"a method lost", strings.Replace(route, "Best", "best", 1), front, "Best: removed"},
		{"a field's type", strings.Replace(route, "Exit int", "Exit uint", 1), front, "Route.Exit: changed"},
		{"no longer comparable", strings.Replace(route, "Exit int", "Exit int; tied []int", 1), front, "comparable"},
		{"a constant's value", strings.Replace(route, "= 1", "= 2", 1), front, "Limit: value changed"},
		{"no alias", route + "; type Set struct{}; func (Route) Tied() (s Set) { return }", front, "internal/inner.Set"},
	} {
		before, _ := outsideView([]*types.Package{compile(t, "fib", released, nil)})
		inner := compile(t, "internal/inner", c.inner, nil)
		after, found := outsideView([]*types.Package{compile(t, "fib", `import inner "inner"; `+c.front, inner)})
		for _, change := range apidiff.Changes(before[0], after[0]).Changes {
			if !change.Compatible {
				found = append(found, change.Message)
			}
		}
		got := strings.Join(found, "; ")
		if !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%s: found %q, want %q", c.name, got, c.want)
		}
	}
}

// only is an importer that knows one package.
type only struct{ *types.Package }

func (o only) Import(string) (*types.Package, error) { return o.Package, nil }

func compile(t *testing.T, path, source string, imported *types.Package) *types.Package {
	t.Helper()
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, path, "package p; "+source, 0)
	if err != nil {
		t.Fatal(err)
	}
	p, err := (&types.Config{Importer: only{imported}}).Check(module+path, files, []*ast.File{file}, nil)
	if err != nil {
		t.Fatal(err)
	}
	return p
}
