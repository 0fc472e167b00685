// Package schedule keeps an operator's timed rules, such as drains and pins: when
// each holds, which one a new rule replaces, and the file that stores them. The
// route server's steering and the fabric each have a Book of their own kind of rule.
package schedule

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/asnfwd/asnfwd/internal/statefile"
)

// Period is when a rule holds. A zero Until means until it is removed.
type Period struct {
	From  time.Time `json:"from,omitzero"`
	Until time.Time `json:"until,omitzero"`
}

// NewPeriod returns the period that starts at a time, or now if that has passed.
// A zero length means no end.
func NewPeriod(at time.Time, length time.Duration, now time.Time) (Period, error) {
	p := Period{From: now.UTC()}
	if at.After(now) {
		p.From = at.UTC()
	}
	if length < 0 {
		return p, errors.New("the duration must be positive")
	} else if length > 0 {
		p.Until = p.From.Add(length)
	}
	return p, nil
}

// Scheduled reports whether the period has yet to start.
func (p Period) Scheduled(now time.Time) bool { return now.Before(p.From) }

// Over reports whether the period has ended.
func (p Period) Over(now time.Time) bool { return !p.Until.IsZero() && !now.Before(p.Until) }

func (p Period) period() Period { return p }

// Rule is a struct that embeds a Period.
type Rule[R any] interface {
	period() Period
	// Replaces reports whether two rules are about the same thing.
	Replaces(R) bool
	// Check says what is wrong with a stored rule.
	Check() error
	String() string
}

type content[R Rule[R]] struct {
	Version int `json:"version"`
	Rules   []R `json:"rules"`
}

func (c content[R]) Check() error {
	for i, r := range c.Rules {
		if err := r.Check(); err != nil {
			return fmt.Errorf("rule %d: %w", i+1, err)
		}
	}
	return nil
}

// Book is a set of rules that outlasts a restart. Its methods belong to the
// daemon's loop, but for Change and Wait.
type Book[R Rule[R]] struct {
	log     *slog.Logger
	version int
	rules   []R

	// writing is held while the file changes, and guards stored.
	writing sync.Mutex
	file    *statefile.File
	stored  []R
	tidying sync.WaitGroup
}

// Open reads the rules stored in a directory. A file that cannot be read is left
// as it is, and Fault says why.
func Open[R Rule[R]](dir string, format statefile.Format, log *slog.Logger) *Book[R] {
	file, stored := statefile.Open[content[R]](dir, format)
	if err := file.Fault(); err != nil {
		log.Error(err.Error())
	}
	return &Book[R]{log: log, version: format.Version, file: file, rules: stored.Rules, stored: stored.Rules}
}

// Fault returns why the stored rules are not in force, or nil.
func (b *Book[R]) Fault() error { return b.file.Fault() }

// Rules returns a copy of the rules, scheduled ones included.
func (b *Book[R]) Rules() []R { return slices.Clone(b.rules) }

// Earliest returns the rule in force about the same thing as another, or else the
// next scheduled one. This is the rule that an undo removes.
func (b *Book[R]) Earliest(about R) (rule R, found bool) {
	for _, r := range b.rules {
		if r.Replaces(about) && (!found || r.period().From.Before(rule.period().From)) {
			rule, found = r, true
		}
	}
	return rule, found
}

// Without returns the rules less those that a rule supersedes. These are about the
// same thing, and either start at the same moment or are in force as it is. What is
// scheduled for another time stays.
func (b *Book[R]) Without(rule R, now time.Time) []R {
	p := rule.period()
	return slices.DeleteFunc(b.Rules(), func(r R) bool {
		return r.Replaces(rule) && (r.period().From.Equal(p.From) || !r.period().Scheduled(now) && !p.Scheduled(now))
	})
}

// Edit is a planned change of a Book.
type Edit[R any] struct {
	// Rules replace all that the book has.
	Rules []R
	// Applied runs on the loop once they are stored and in the book.
	Applied func()
}

// Change runs plan on the loop, stores the edit that it returns, and only then puts
// that in force. A nil edit changes nothing. Change waits for the disk, so it must
// not be called from the loop; do is its way there.
func (b *Book[R]) Change(ctx context.Context, do func(context.Context, func()) error, plan func() (*Edit[R], error)) error {
	b.writing.Lock()
	defer b.writing.Unlock()
	var edit *Edit[R]
	var refusal error
	if err := do(ctx, func() { edit, refusal = plan() }); err != nil || refusal != nil || edit == nil {
		return cmp.Or(err, refusal)
	}
	if err := b.save(edit.Rules); err != nil {
		return err
	}
	// What is stored must take effect, even if the operator has stopped waiting.
	return do(context.WithoutCancel(ctx), func() {
		b.rules = edit.Rules
		edit.Applied()
	})
}

func (b *Book[R]) save(rules []R) error {
	err := b.file.Save(content[R]{b.version, append([]R{}, rules...)})
	if err == nil {
		b.stored = rules
	}
	return err
}

// Expire removes the rules that are over, and returns them. The file follows in
// the background; until then a stored rule says itself that it is over.
func (b *Book[R]) Expire(now time.Time) (expired []R) {
	over := func(r R) bool { return r.period().Over(now) }
	if !slices.ContainsFunc(b.rules, over) {
		return nil
	}
	expired = slices.DeleteFunc(b.Rules(), func(r R) bool { return !over(r) })
	b.rules = slices.DeleteFunc(b.Rules(), over)
	b.tidying.Go(func() {
		b.writing.Lock()
		defer b.writing.Unlock()
		if err := b.save(slices.DeleteFunc(slices.Clone(b.stored), over)); err != nil {
			b.log.Warn("could not remove expired rules from the stored file", "error", err)
		}
	})
	return expired
}

// Wait waits for the writes that Expire started. It must not be called while the
// loop that Change waits for is held up.
func (b *Book[R]) Wait() { b.tidying.Wait() }
