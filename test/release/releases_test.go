package release

import (
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// release is what the gate must know about a release to ask it about everything
// that it offers. Paths are in the release's own source tree.
type release struct {
	lab.Release
	// everyKey is the release's own test file of configuration keys. The keys that
	// it lacks are in this package's testdata, in a folder named for the release.
	everyKey string
	// jsonSources define the JSON that its commands print, and metricPages list its metrics.
	jsonSources, metricPages []string
	// scenes bring out all of that JSON and all of those metrics.
	offlineScenes []offlineScene
	daemonScenes  []daemonScene
}

var releases = map[lab.Release]release{
	lab.FirstRelease: {
		everyKey:      "internal/config/testdata/every-key.yaml",
		jsonSources:   []string{"internal/control/api.go", "internal/plan/report.go", "internal/capture/capture.go", "cmd/asnfwd/locator.go", "cmd/asnfwd/version.go"},
		metricPages:   []string{"docs/reference.md"},
		offlineScenes: []offlineScene{planAndCapture},
		daemonScenes:  []daemonScene{boxAndRouteServer},
	},
	lab.SecondRelease: {
		everyKey: "internal/daemon/config/testdata/every-key.yaml",
		jsonSources: []string{
			"internal/daemon/control/api.go", "internal/daemon/control/fabric.go", "internal/daemon/control/names.go",
			"internal/daemon/control/port.go", "internal/daemon/control/rpki.go", "internal/box/datapath/diagnose.go",
			"internal/box/ports/finding.go", "internal/fabric/plan/plan.go", "internal/offline/plan/report.go",
			"internal/offline/plan/rpki.go", "internal/offline/capture/capture.go", "cmd/asnfwd/locator.go", "cmd/asnfwd/version.go",
		},
		metricPages:   []string{"docs/reference.md", "docs/fabric.md"},
		offlineScenes: []offlineScene{planAndCapture, planWithROAsAndFabric},
		daemonScenes:  []daemonScene{boxAndRouteServer, dualStackWithRPKI, fabricOfRelays, carriedFrames},
	},
}

// forEachRelease runs a test against every release, in parallel.
func forEachRelease(t *testing.T, test func(*testing.T, release)) {
	t.Parallel()
	for _, name := range lab.Releases {
		t.Run(string(name), func(t *testing.T) {
			t.Parallel()
			r, ok := releases[name]
			if !ok {
				t.Fatal("this release is not described in releases_test.go")
			}
			r.Release = name
			test(t, r)
		})
	}
}
