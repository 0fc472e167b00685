package features

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"strings"
	"testing"
)

// A feature's folder can be deleted only if no other feature imports it. The linter
// checks the rest of the tree, but would need a rule for each feature to check this.
func TestNoFeatureImportsAnother(t *testing.T) {
	const root = "github.com/asnfwd/asnfwd/internal/features/"
	ownImports := 0
	err := fs.WalkDir(os.DirFS("."), ".", func(path string, _ fs.DirEntry, err error) error {
		feature, _, inFolder := strings.Cut(path, "/")
		if err != nil || !inFolder || !strings.HasSuffix(path, ".go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		for _, spec := range file.Imports {
			imported, isFeature := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), root)
			other, _, _ := strings.Cut(imported, "/")
			switch {
			case !isFeature:
			case other == feature:
				ownImports++
			default:
				t.Errorf("%s imports %s, so the folder %s could not be deleted", path, imported, other)
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	if ownImports == 0 {
		t.Errorf("no file imports anything under %s; has the module moved?", root)
	}
}
