// Package componenttest runs one feature without a daemon, so that a test can
// drive it by events alone. It opens no socket and starts no timer.
package componenttest

import (
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/cli/clitest"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/control/controltest"
	"github.com/asnfwd/asnfwd/internal/health"
	"github.com/asnfwd/asnfwd/internal/routeserver/traffic"
)

// Host stands in for a daemon. A lock takes the place of the loop.
type Host struct {
	*component.Host
	// Now is the time that events carry. Tick moves it on.
	Now time.Time

	t        *testing.T
	features component.Features
	set      *component.Set
	loop     sync.Mutex
	stateDir string
}

// Start starts a feature with a configuration, and stops it when the test ends.
// The speaker has the configured neighbors, but never connects. There is no box.
func Start(t *testing.T, f component.Feature, yaml string) *Host {
	t.Helper()
	h := &Host{t: t, features: component.Features{f}, stateDir: t.TempDir(), Now: time.Now()}
	cfg := h.parse(yaml)
	h.Host = &component.Host{
		Config: cfg, Log: slog.New(slog.NewTextHandler(t.Output(), nil)), Daemon: new(controltest.Daemon),
		Control: http.NewServeMux(), Web: http.NewServeMux(), Judge: new(health.Judge), Traffic: traffic.NewLedger(h.Now),
		Do: func(_ context.Context, f func()) error {
			h.Run(f)
			return nil
		},
	}
	var err error
	h.set, err = component.NewSet(h.Host, h.features)
	h.must(err)
	t.Cleanup(func() { h.must(h.set.Stop(component.Stop{})) })

	for _, r := range cfg.Ranges() {
		routes := rib.New(r)
		h.RIBs, h.Tables = append(h.RIBs, routes), append(h.Tables, fib.New(fib.Options{Range: r, Index: routes.Index()}))
	}
	h.Speaker, err = speaker.New(speaker.Options{ASN: cfg.ASN, RouterID: cfg.RouterID, Tables: h.RIBs, Neighbors: cfg.BGP.Neighbors})
	h.must(err)
	t.Cleanup(func() { h.Speaker.Close(false) })
	h.Channel = h.Speaker.Channel()
	h.must(h.set.Start(component.Start{}))
	h.Run(h.set.Started)
	return h
}

func (h *Host) must(err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatal(err)
	}
}

func (h *Host) parse(yaml string) *config.Config {
	h.t.Helper()
	cfg, err := config.Parse([]byte(yaml), h.stateDir, h.features.Sections()...)
	h.must(err)
	cfg.StateDir = h.stateDir
	return cfg
}

// Run runs f as if on the loop.
func (h *Host) Run(f func()) {
	h.loop.Lock()
	defer h.loop.Unlock()
	f()
}

// Send sends any event or question.
func (h *Host) Send(e component.Event) { h.must(h.Ask(h.t.Context(), e)) }

// Tick moves the time on, and sends that event.
func (h *Host) Tick(elapsed time.Duration) {
	h.Now = h.Now.Add(elapsed)
	h.Send(component.Tick{Now: h.Now})
}

// Reload offers a new configuration, and returns the component's refusal, if any.
func (h *Host) Reload(yaml string) (err error) {
	h.t.Helper()
	next := h.parse(yaml)
	h.Run(func() { err = h.set.Reload(next, func() error { return nil }) })
	return err
}

// Connect brings up the control channel to a configured neighbor.
func (h *Host) Connect(neighbor netip.Addr) {
	session := channel.Session{Version: channel.Version, Heard: func() time.Time { return h.Now }}
	h.Run(func() { h.Channel.SessionUp(neighbor, session) })
}

// Disconnect closes the session with a neighbor.
func (h *Host) Disconnect(neighbor netip.Addr) {
	h.Run(func() { h.Channel.SessionDown(neighbor, false) })
}

// Receive delivers a message from a neighbor.
func (h *Host) Receive(topic channel.Topic, from netip.Addr, content any) {
	h.t.Helper()
	h.Run(func() {
		h.must(h.set.Deliver(channel.Message{Topic: topic, From: from, Text: channel.Encode(content)}, h.Now))
	})
}

// Sent returns the messages that have been sent to a neighbor since the last call.
func (h *Host) Sent(to netip.Addr) map[channel.Topic]string {
	sent := map[channel.Topic]string{}
	h.Run(func() {
		h.Channel.Flush(to, false, func(topic channel.Topic, text []byte) { sent[topic] = string(text) })
	})
	return sent
}

// Status returns what the component adds to an empty status.
func (h *Host) Status() control.Status {
	s := control.Status{Counters: map[string]uint64{}}
	h.Send(&component.Status{Status: &s})
	return s
}

// Metrics returns the component's samples, by name followed by the values of any labels.
func (h *Host) Metrics() map[string]float64 {
	samples := map[string]float64{}
	h.Send(&component.Scrape{Metrics: component.Metrics{Emit: func(s component.Sample) {
		samples[strings.Join(append([]string{s.Name}, s.LabelValues...), " ")] = s.Value
	}}})
	return samples
}

// Command runs the feature's command against its control routes, as
// clitest.WantOutput does.
func (h *Host) Command(line string, status int, phrases ...string) string {
	h.t.Helper()
	path := controltest.SocketPath(h.t)
	server, err := control.Listen(path, h.Control)
	h.must(err)
	defer server.Close()
	root := &cobra.Command{Use: "asnfwd", SilenceErrors: true, SilenceUsage: true}
	root.AddCommand(h.features.Commands()...)
	return clitest.WantOutput(h.t, root, line+" --socket "+path, status, phrases...)
}

// Wait waits for something that the component does on a goroutine of its own.
func (h *Host) Wait(what string, done func() bool) {
	h.t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			h.t.Fatalf("never saw %s", what)
		}
	}
}
