package component

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/config"
)

// recorder logs the reloads that it is offered, by the configuration's name.
type recorder struct {
	name, refuses string
	log           *[]string
}

func (r recorder) Handle(event Event) error {
	switch e := event.(type) {
	case Reloading:
		*r.log = append(*r.log, r.name+":"+e.Config.Name)
		if e.Config.Name == r.refuses {
			return errors.New("refused")
		}
	case Reloaded, Stop:
		*r.log = append(*r.log, fmt.Sprintf("%s:%T", r.name, e))
	}
	return nil
}

func (r recorder) feature(topics ...channel.Topic) Feature {
	return Feature{Name: r.name, Topics: topics, New: func(*Host) (Component, error) { return r, nil }}
}

func TestAReloadReachesEveryComponentOrIsUndone(t *testing.T) {
	for next, want := range map[string]string{
		"good":        "a:good b:good a:component.Reloaded b:component.Reloaded good",
		"badForB":     "a:badForB b:badForB a:old old",
		"badForOwner": "a:badForOwner b:badForOwner b:old a:old old",
	} {
		var log []string
		h := &Host{Config: &config.Config{Name: "old"}}
		set, err := NewSet(h, Features{recorder{"a", "", &log}.feature(), recorder{"b", "badForB", &log}.feature()})
		if err != nil {
			t.Fatal(err)
		}
		err = set.Reload(&config.Config{Name: next}, func() error { return map[string]error{"badForOwner": errors.New("refused")}[next] })
		got := strings.Join(append(log, h.Config.Name), " ")
		if got != want || (err == nil) != (next == "good") {
			t.Errorf("%s: got %q and %v, want %q", next, got, err, want)
		}
	}
}

func TestTwoFeaturesCannotShareATopic(t *testing.T) {
	var log []string
	_, err := NewSet(&Host{}, Features{recorder{"a", "", &log}.feature(7), recorder{"b", "", &log}.feature(7)})
	if err == nil || !strings.Contains(err.Error(), "b cannot have topic 7") || fmt.Sprint(log) != "[a:component.Stop]" {
		t.Errorf("got %v after %v", err, log)
	}
}
