package plan

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func TestAFileAsPeopleSaveItReadsLikeACleanOne(t *testing.T) {
	want, err := parse("a r 1\nr b 10\n")
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{
		"\ufeff# links\r\n\r\na\tr   # one\r\n r\u00a0b 010", "from,to,Cost\na,r,\n\"r\";\"b\";10\n", "# caf\xe9\ra r\rr b 10\r",
		"\xff\xfea\x00 \x00r\x00\n\x00r\x00 \x00b\x00 \x001\x000\x00",
	} {
		path := filepath.Join(t.TempDir(), "links")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := Read(path); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

func lines(count int, line func(i int) string) string {
	var text strings.Builder
	for i := range count {
		text.WriteString(line(i) + "\n")
	}
	return text.String()
}

// chain lists the middle link first. With the same port at every relay, the
// label would be that port, however long the path.
func chain(relays int) string {
	return lines(relays+1, func(i int) string { return fmt.Sprintf("n%d n%d", (i+relays/2)%(relays+1), (i+relays/2)%(relays+1)+1) })
}

func TestMistakesAreNamedWithTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"# nothing\n":                "there is no link",
		"a b\nc\n":                   `line 2: "c" is not a link`,
		"a b 1 2":                    "line 1: \"a b 1 2\" is not a link",
		"a b\n\nb c 0":               `line 3: "0" is not a cost`,
		"a b 1.5":                    "is not a cost",
		"a a":                        "linked to itself",
		"a b\x01":                    "cannot be a name",
		strings.Repeat("a b\n", 256): "line 256: a has more than the 255 links",
		chain(MaxNodes):              "more than the 5000 nodes",
	} {
		if _, err := parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", text, err, want)
		}
	}
}

func planOf(t *testing.T, text string, o Options) *Report {
	t.Helper()
	m, err := parse(text)
	if err != nil {
		t.Fatal(err)
	}
	r, err := Make(m, o)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestLongPathsNeedAStackOrFitNothing(t *testing.T) {
	for relays, want := range map[int]string{1: "key", 8: "key", 16: "stack", 17: "too_long"} {
		r, far := planOf(t, chain(relays), Options{}), fmt.Sprint("n", relays+1)
		if r.Paths[0].Format != want || slices.Contains(r.Stacks["n0"], far) != (want == "stack") || slices.Contains(r.TooLong[far], "n0") != (want == "too_long") {
			t.Errorf("%d relays: got %+v", relays, r)
		}
		if r.LabelBits != max(r.Paths[0].LabelBits, r.Paths[1].LabelBits) {
			t.Errorf("%d relays: %d bits for %+v", relays, r.LabelBits, r.Paths)
		}
	}
}

func TestEveryPairIsCountedThoughNotAllAreListed(t *testing.T) {
	r := planOf(t, lines(120, func(i int) string { return fmt.Sprintf("b%d r", i) })+"x y\n", Options{Without: [][]string{{"b7"}}})
	if r.Pairs != 121*120 || len(r.Paths) != listed || r.Unlisted != 119*118+2-listed || len(r.Unreachable["x"]) != 119 {
		t.Errorf("got %d pairs, %d paths, %d unlisted, %d unreachable", r.Pairs, len(r.Paths), r.Unlisted, len(r.Unreachable["x"]))
	}
}

func TestWithoutBoxesEveryNodeIsAnEnd(t *testing.T) {
	r := planOf(t, "a b\nb c\nc d\nd a", Options{})
	if len(r.Paths) != 12 || !slices.Equal(r.Paths[1].Nodes, []string{"a", "b", "c"}) {
		t.Errorf("got %+v", r.Paths)
	}
}
