package main

import (
	"strings"
	"testing"
)

func TestFabricDemo(t *testing.T) {
	out, err := demoCommand(t, "-fabric").CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	for _, want := range []string{"r5 to s2", "is port 2", "a second: 0 of", "s1 to s2 by " + longWay} {
		if !strings.Contains(string(out), want) {
			t.Errorf("no %q in:\n%s", want, out)
		}
	}
	if err := gone(string(out)); err != nil {
		t.Error(err)
	}
}
