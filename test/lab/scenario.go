package lab

import "testing"

// Scenarios returns a function that runs a scenario as a parallel subtest of t.
// Each scenario gets a new lab from start, so none depends on another.
func Scenarios[L any](t *testing.T, start func(*testing.T) L) func(name string, scenario func(*testing.T, L)) {
	return func(name string, scenario func(*testing.T, L)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			scenario(t, start(t))
		})
	}
}
