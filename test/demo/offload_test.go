package main

import (
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

func TestOffloadDemoBypassesTheBoxWithNoWrongExit(t *testing.T) {
	need.Program(t, "softflowd")
	out, err := demoCommand(t, "-offload").CombinedOutput()
	t.Logf("%s", out)
	if err != nil || !strings.Contains(string(out), "bypasses the box, with 0 wrong exits") {
		t.Errorf("the demo failed: %v", err)
	}
	if err := gone(string(out)); err != nil {
		t.Error(err)
	}
}
