package firewall

import (
	"errors"
	"fmt"
	"testing"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/component/componenttest"
)

// fakeMachine records what is done to it. It cannot write a table that allows ping.
type fakeMachine struct{ log []string }

func (m *fakeMachine) record(step string) error {
	m.log = append(m.log, step)
	return nil
}

func (*fakeMachine) taken() bool     { return false }
func (m *fakeMachine) remove() error { return m.record("remove") }
func (m *fakeMachine) setKernelPath(reason string) error {
	return m.record(fmt.Sprint("tun=", reason != ""))
}
func (m *fakeMachine) Replace(settings) error { return m.record("replace") }
func (*fakeMachine) Status() Status           { return Status{Dropped: 2, Dropped6: 3} }
func (m *fakeMachine) Close()                 { _ = m.record("close") }

func (m *fakeMachine) open(s settings) (tables, error) {
	if len(s.Allow) > 0 {
		return nil, errors.New("refused")
	}
	return m, m.record("open")
}

func TestReloadsTurnTheFirewallOnAndOff(t *testing.T) {
	const box = "box:\n  edge: eth0\n  core: eth1\n  firewall: "
	m, feature := &fakeMachine{}, Feature
	feature.New = func(h *component.Host) (component.Component, error) { return newKeeper(h, m) }
	h := componenttest.Start(t, feature, box+"off")
	for _, step := range []struct {
		section, want string
		dropped       uint64
	}{
		{"off", "[remove] <nil>", 0}, // The start removes a table that an earlier process left.
		{"{inside: eth0, allow_inbound: ping}", "[tun=true tun=false] refused", 0},
		{"{inside: eth0}", "[tun=true open] <nil>", 5},
		{"{inside: eth0, allow_inbound: tcp/22}", "[replace] <nil>", 5},
		{"off", "[close remove tun=false] <nil>", 0},
	} {
		err := h.Reload(box + step.section)
		got, dropped := fmt.Sprint(m.log, " ", err), h.Status().Counters[dropCounter]
		if got != step.want || dropped != step.dropped {
			t.Errorf("%s: %s with %d drops, want %s", step.section, got, dropped, step.want)
		}
		m.log = nil
	}
}
