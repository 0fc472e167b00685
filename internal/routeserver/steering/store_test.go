package steering

import (
	"context"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/schedule"
)

var (
	exitA, exitB, exitC = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.3")
	noon                = time.Date(2030, 1, 2, 12, 0, 0, 0, time.UTC)

	storedRules = []Rule{
		{Kind: Pin, Exit: exitB, Origin: 15169, Period: schedule.Period{From: noon}},
		{Kind: Pin, Exit: exitB, Prefix: netip.MustParsePrefix("203.0.113.0/24"), Period: schedule.Period{From: noon}},
		{Kind: Drain, Exit: exitA, Period: schedule.Period{From: noon, Until: noon.Add(time.Hour)}},
	}
)

var quiet = slog.New(slog.DiscardHandler)

func save(store *schedule.Book[Rule]) error {
	inline := func(_ context.Context, f func()) error {
		f()
		return nil
	}
	return store.Change(context.Background(), inline, func() (*schedule.Edit[Rule], error) {
		return &schedule.Edit[Rule]{Rules: storedRules, Applied: func() {}}, nil
	})
}

// Every later release must open this file.
func TestFormatVersion1Opens(t *testing.T) {
	store := Open("testdata/v1", quiet)
	rules := store.Rules()
	if store.Fault() != nil || !slices.Equal(rules, storedRules) {
		t.Fatalf("got %v, %v", rules, store.Fault())
	}
}

func TestRulesComeBackFromADirectoryMadeWhenFirstNeeded(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	store := Open(dir, quiet)
	if _, err := os.Stat(dir); err == nil || store.Fault() != nil {
		t.Fatalf("opening made the directory, or failed: %v", store.Fault())
	}
	if err := save(store); err != nil {
		t.Fatal(err)
	}
	rules := Open(dir, quiet).Rules()
	if !slices.Equal(rules, storedRules) {
		t.Fatalf("got %v", rules)
	}
}

func TestAFileThatCannotBeReadIsReportedAndKept(t *testing.T) {
	for content, want := range map[string]string{
		"":                             "damaged",
		`{"version": 1, "rules": [{"k`: "damaged",
		`{"rules": []}`:                "no format version",
		`{"version": 1, "rules": [{"kind": "pin", "exit": "192.0.2.1"}]}`: "rule 1: a pin takes",
		`{"version": 2, "rules": {}}`:                                     "format version 2 is newer",
	} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, fileName), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		store := Open(dir, quiet)
		rules := store.Rules()
		if err := store.Fault(); err == nil || !strings.Contains(err.Error(), want) || len(rules) > 0 {
			t.Errorf("%q: %v, %v; want %q", content, rules, err, want)
		}
		if err := save(store); (err != nil) != strings.Contains(want, "newer") {
			t.Errorf("%q: saving gave %v", content, err)
		}
		names, _ := filepath.Glob(filepath.Join(dir, "*"))
		if !slices.ContainsFunc(names, func(name string) bool {
			data, err := os.ReadFile(name)
			return err == nil && string(data) == content
		}) {
			t.Errorf("%q is lost; there is %v", content, names)
		}
	}
}
