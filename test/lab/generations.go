package lab

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab/sandbox"
)

// Routers is a generation of FRR and BIRD.
type Routers string

const (
	// InstalledRouters are the machine's own: FRR 8 and BIRD 2 on Debian 12.
	InstalledRouters Routers = "installed"
	// NewerRouters are Debian 13's FRR 10 and BIRD 3, unpacked under bin/routers.
	NewerRouters Routers = "newer"
)

// exitUnavailable is the exit status of unpack-routers without a Debian mirror.
const exitUnavailable = 3

var unpackRouters = sync.OnceValue(func() error {
	_, err := sandbox.Output(exec.Command(filepath.Join(need.Checkout(), "test/lab/unpack-routers")))
	return err
})

// defaultRouters lets ASNFWD_ROUTERS=newer run every lab on FRR 10 and BIRD 3.
func defaultRouters() Routers {
	if Routers(os.Getenv("ASNFWD_ROUTERS")) == NewerRouters {
		return NewerRouters
	}
	return InstalledRouters
}

// UseRouters chooses the FRR and BIRD that are started from now on.
func (l *Lab) UseRouters(r Routers) { l.routers = r }

// Routers returns the generation that the lab starts.
func (l *Lab) Routers() Routers { return l.routers }

// EachRouterGeneration runs a test once for each generation, in parallel.
func EachRouterGeneration(t *testing.T, test func(*testing.T, Routers)) {
	t.Parallel()
	for _, routers := range []Routers{InstalledRouters, NewerRouters} {
		t.Run(string(routers), func(t *testing.T) {
			t.Parallel()
			test(t, routers)
		})
	}
}

// Program is need.Program for one of this generation's programs, such as "bird".
func (r Routers) Program(t need.T, name string) string {
	t.Helper()
	return need.Program(t, r.path(t, name))
}

func (r Routers) path(t need.T, name string) string {
	t.Helper()
	if r != NewerRouters {
		return name
	}
	err := unpackRouters()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == exitUnavailable {
		need.Missing(t, "FRR 10 and BIRD 3: "+err.Error())
	} else if err != nil {
		t.Fatalf("unpacking FRR 10 and BIRD 3: %v", err)
	}
	return filepath.Join(need.Checkout(), "bin/routers/bin", filepath.Base(name))
}
