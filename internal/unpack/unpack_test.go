package unpack

import (
	"bytes"
	"errors"
	"io"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

func packed(t *testing.T, program string, content []byte) []byte {
	t.Helper()
	cmd := exec.Command(need.Program(t, program), "-c")
	cmd.Stdin = bytes.NewReader(content)
	out, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func read(file []byte) ([]byte, error) {
	r, _, err := Open(bytes.NewReader(file))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}

func TestWhatTheRealProgramsWrite(t *testing.T) {
	a, b := []byte(strings.Repeat("the first file\n", 20)), []byte("the second\n")
	both := slices.Concat(a, b)
	for _, program := range []string{"gzip", "bzip2", "xz", "zstd", "pzstd"} {
		first, second := packed(t, program, a), packed(t, program, b)
		for name, file := range map[string][]byte{
			"alone":             packed(t, program, both),
			"concatenated":      slices.Concat(first, second),
			"after gzip":        slices.Concat(packed(t, "gzip", a), second),
			"compressed again":  packed(t, "gzip", packed(t, program, both)),
			"in gzip and zeros": slices.Concat(packed(t, "gzip", slices.Concat(first, second)), make([]byte, 512)),
		} {
			if got, err := read(file); err != nil || !bytes.Equal(got, both) {
				t.Errorf("%s, %s: %q, %v", program, name, got, err)
			}
		}
		for cut := 13; cut < len(first); cut++ {
			if got, err := read(first[:cut]); !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("%s, cut after %d of %d bytes: %d bytes and %v", program, cut, len(first), len(got), err)
			}
		}
	}
	for range maxLayers + 1 {
		a = packed(t, "gzip", a)
	}
	if _, err := read(a); !errors.Is(err, ErrLayers) {
		t.Errorf("too many layers: %v", err)
	}
}
