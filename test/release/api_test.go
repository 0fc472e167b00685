package release

import (
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

const module = "github.com/asnfwd/asnfwd/"

// public lists the packages that others import, each after those it imports.
var public = []string{"fib", "translate", "bgp", "xdp"}

func TestGateGoAPI(t *testing.T) { forEachRelease(t, goAPIIsKept) }

func goAPIIsKept(t *testing.T, r release) {
	before, _ := outsideView(load(t, r.Source(t)))
	after, nameless := outsideView(load(t, need.Checkout()))
	for i, name := range public {
		if before[i].Scope().Len() == 0 {
			t.Errorf("the released %s seems to export nothing", name)
		}
		for _, change := range apidiff.Changes(before[i], after[i]).Changes {
			if !change.Compatible {
				t.Errorf("%s: %s", name, change.Message)
			}
		}
	}
	for _, name := range nameless {
		t.Errorf("the API exposes %s, which other programs cannot name; give it an alias, or hide it", name)
	}
}

// load reads the public packages of a source tree from the compiler's output.
func load(t *testing.T, dir string) (packages []*types.Package) {
	t.Helper()
	// Built as the binary is, so that nothing is compiled again.
	list := exec.Command("go", "list", "-trimpath", "-buildvcs=false", "-export", "-deps", "-f", "{{.ImportPath}}={{.Export}}")
	for _, name := range public {
		list.Args = append(list.Args, "./"+name)
	}
	list.Dir, list.Env = dir, append(os.Environ(), "CGO_ENABLED=0")
	files := map[string]string{}
	for line := range strings.Lines(output(t, list)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), "=")
		files[path] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for _, name := range public {
		p, err := compiled.Import(module + name)
		if err != nil {
			t.Fatal(err)
		}
		packages = append(packages, p)
	}
	return packages
}

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, stderr.String())
	}
	return string(out)
}
