package main

import (
	"regexp"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

func TestBorderDemo(t *testing.T) {
	need.Linux(t, 6, 3)
	out, err := demoCommand(t, "-border").CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	t.Logf("%s", out)
	for _, want := range []string{"to the Internet: 0 of", "lost on as_path", "asnfwd on xdp", `in the kernel +40001 +0\n`, `on one core +\d+\.\d+ +\d+\.\d+`} {
		if !regexp.MustCompile(want).Match(out) {
			t.Errorf("nothing matches %q", want)
		}
	}
	if err := gone(string(out)); err != nil {
		t.Error(err)
	}
}
