package release

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// surface is the set of names that a build was seen to offer. Both builds are
// asked in the same way, so no list of names has to be kept.
type surface map[string]bool

func (s surface) add(format string, args ...any) { s[fmt.Sprintf(format, args...)] = true }

// wantKept fails for each name of the release that is gone.
func wantKept(t *testing.T, before, after surface) {
	t.Helper()
	t.Logf("%d names then, %d now", len(before), len(after))
	for _, name := range slices.Sorted(maps.Keys(before)) {
		if !after[name] {
			t.Errorf("lost since the release: %s", name)
		}
	}
}

// addJSON adds the path of each field in a document, and its type.
func (s surface) addJSON(t *testing.T, command, document string) {
	t.Helper()
	var top any
	if err := json.Unmarshal([]byte(document), &top); err != nil {
		t.Fatalf("%s: %v in %q", command, err, document)
	}
	var walk func(path string, v any)
	walk = func(path string, v any) {
		s.add("JSON of %s: %s", command, path)
		if v != nil {
			s.add("JSON of %s: %s as %T", command, path, v)
		}
		switch v := v.(type) {
		case map[string]any:
			for key, field := range v {
				walk(path+"."+key, field)
			}
		case []any:
			for _, item := range v {
				walk(path+"[]", item)
			}
		}
	}
	walk("", top)
}

var (
	helpCommand = regexp.MustCompile(`(?m)^  (\S+)`)
	helpFlag    = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)( \S)?`)
)

// addCommand adds a command, its aliases and flags, and the commands below it.
func (s surface) addCommand(t *testing.T, binary string, words ...string) {
	t.Helper()
	help := output(t, exec.Command(binary, append(slices.Clip(words), "--help")...))
	section := func(title string) string {
		_, rest, _ := strings.Cut(help, "\n"+title+":\n")
		text, _, _ := strings.Cut(rest, "\n\n")
		return text
	}
	name := strings.Join(append([]string{"asnfwd"}, words...), " ")
	s.add("the command %s", name)
	for _, alias := range strings.Fields(strings.ReplaceAll(section("Aliases"), ",", "")) {
		s.add("the alias %s of %s", alias, name)
	}
	for _, flag := range helpFlag.FindAllStringSubmatch(section("Flags")+"\n"+section("Global Flags"), -1) {
		kind := map[bool]string{true: "switch", false: "flag"}[flag[3] == ""]
		s.add("the %s %s of %s", kind, flag[2], name)
		if flag[1] != "" {
			s.add("%s for %s of %s", flag[1], flag[2], name)
		}
	}
	for _, sub := range helpCommand.FindAllStringSubmatch(section("Available Commands"), -1) {
		s.addCommand(t, binary, append(slices.Clip(words), sub[1])...)
	}
}

func TestGateCommandsAndFlags(t *testing.T) { forEachRelease(t, commandsAreKept) }

func commandsAreKept(t *testing.T, r release) {
	before, after := surface{}, surface{}
	before.addCommand(t, r.Binary(t))
	after.addCommand(t, lab.FastBinary(t))
	if !before["-c for --config of asnfwd pcap restore"] || !before["the switch --dry-run of asnfwd drain"] {
		t.Fatalf("the released help was misread: %v", before)
	}
	wantKept(t, before, after)
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func write(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
