package schedule

import (
	"context"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/statefile"
)

type rule struct {
	Subject string
	Period
}

func (r rule) Replaces(o rule) bool { return r.Subject == o.Subject }
func (rule) Check() error           { return nil }
func (r rule) String() string       { return r.Subject }

func open(dir string) *Book[rule] {
	return Open[rule](dir, statefile.Format{Name: "rules.json", Version: 1}, slog.New(slog.DiscardHandler))
}

func TestAChangeIsStoredOffTheLoopBeforeItTakesEffect(t *testing.T) {
	dir, now := t.TempDir(), time.Now()
	book, seen := open(dir), ""
	onLoop := func(_ context.Context, f func()) error {
		seen += fmt.Sprint(" stored ", open(dir).Rules(), " in force ", book.Rules())
		f()
		seen += fmt.Sprint(" then ", open(dir).Rules(), book.Rules())
		return nil
	}
	err := book.Change(t.Context(), onLoop, func() (*Edit[rule], error) {
		return &Edit[rule]{Rules: []rule{{"a", Period{Until: now}}, {Subject: "b"}}, Applied: func() {}}, nil
	})
	if err != nil || seen != " stored [] in force [] then [] [] stored [a b] in force [] then [a b] [a b]" {
		t.Fatalf("%v:%s", err, seen)
	}
	expired := book.Expire(now)
	book.Wait()
	if fmt.Sprint(expired, book.Rules(), open(dir).Rules()) != "[a] [b] [b]" {
		t.Errorf("%v expired, which leaves %v and in the file %v", expired, book.Rules(), open(dir).Rules())
	}
}

func TestAChangeThatCannotBeStoredIsNotInForce(t *testing.T) {
	book := open("/dev/null/state")
	onLoop := func(_ context.Context, f func()) error {
		f()
		return nil
	}
	err := book.Change(t.Context(), onLoop, func() (*Edit[rule], error) {
		return &Edit[rule]{Rules: []rule{{Subject: "a"}}, Applied: func() { t.Error("it was applied") }}, nil
	})
	if err == nil || len(book.Rules()) > 0 {
		t.Errorf("got %v, and the rules %v", err, book.Rules())
	}
}
