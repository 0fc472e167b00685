package component

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/config"
)

// Set is the components of one daemon. Its methods belong to the loop.
type Set struct {
	host       *Host
	features   Features
	components []Component
	// topics has the index of each topic's owner.
	topics map[channel.Topic]int
}

// NewSet makes a component of each feature. Unless it fails, Stop must be called.
func NewSet(h *Host, features Features) (*Set, error) {
	features = slices.DeleteFunc(slices.Clone(features), func(f Feature) bool { return f.New == nil })
	s := &Set{host: h, features: features, topics: map[channel.Topic]int{}}
	h.set, h.tasks.started = s, make(chan struct{})
	h.tasks.ctx, h.tasks.cancel = context.WithCancel(context.Background())
	for _, f := range features {
		if err := s.add(f); err != nil {
			return nil, errors.Join(err, s.Stop(Stop{Failed: true}))
		}
	}
	return s, nil
}

func (s *Set) add(f Feature) error {
	for _, topic := range f.Topics {
		if _, taken := s.topics[topic]; taken || topic <= channel.TopicNextHops || topic > channel.MaxTopic {
			return fmt.Errorf("the feature %s cannot have topic %d of the control channel", f.Name, topic)
		}
		s.topics[topic] = len(s.components)
	}
	c, err := f.New(s.host)
	if err == nil {
		s.components = append(s.components, c)
	}
	return err
}

// Notify sends an event to every component, and logs their errors.
func (s *Set) Notify(e Event) {
	for i, c := range s.components {
		if err := c.Handle(e); err != nil {
			s.host.Log.Error("a feature failed", "feature", s.features[i].Name, "error", err)
		}
	}
}

// RouteChanged calls the functions of Host.OnRoute.
func (s *Set) RouteChanged(r fib.Route) {
	for _, f := range s.host.routeListeners {
		f(r)
	}
}

// Start sends the event to one component after another, until one fails.
func (s *Set) Start(e Start) error {
	for _, c := range s.components {
		if err := c.Handle(e); err != nil {
			return err
		}
	}
	return nil
}

// Started sends that event, and lets the goroutines of Host.Go run.
func (s *Set) Started() {
	s.Notify(Started{})
	close(s.host.tasks.started)
}

// Reload gives the components a new configuration, and calls apply for the
// daemon's own part. If anything fails, the components get the old one back.
func (s *Set) Reload(next *config.Config, apply func() error) error {
	undo := func(changed []Component, err error) error {
		for _, c := range slices.Backward(changed) {
			err = errors.Join(err, c.Handle(Reloading{s.host.Config}))
		}
		return err
	}
	for i, c := range s.components {
		if err := c.Handle(Reloading{next}); err != nil {
			return undo(s.components[:i], err)
		}
	}
	if err := apply(); err != nil {
		return undo(s.components, err)
	}
	s.host.Config = next
	s.Notify(Reloaded{})
	return nil
}

// Deliver gives a message to the component that has its topic, if there is one.
// An error means that the message could not be read.
func (s *Set) Deliver(m channel.Message, now time.Time) error {
	if i, ok := s.topics[m.Topic]; ok {
		return s.components[i].Handle(Message{m, now})
	}
	return nil
}

// Stop ends the goroutines of Host.Go, and then stops the components in reverse order.
func (s *Set) Stop(e Stop) (err error) {
	s.host.tasks.cancel()
	s.host.tasks.running.Wait()
	for _, c := range slices.Backward(s.components) {
		err = errors.Join(err, c.Handle(e))
	}
	return err
}
