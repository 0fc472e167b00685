package ports

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/translate"
)

func linksNamed(names ...string) (links []kernel.Link) {
	for i, name := range names {
		links = append(links, kernel.Link{Name: name, Index: i + 1})
	}
	return links
}

func TestWhichInterfacesAPatternTakes(t *testing.T) {
	links := linksNamed("lo", "eth0", "eth1", "eth2", "bond0", "eth3", "red0", "asnfwd0", "asnfwd-rx", "asnfabric", "asnfabric-out")
	links[5].Master, links[6].InVRF = 5, true
	for _, c := range []struct{ edge, core, want, warning string }{
		{"*", "eth1", "eth0 eth2 bond0 | eth1", ""},
		{"eth0", "eth*", "eth0 | eth1 eth2", ""},
		{"eth[!2] eth?", "bond0", "eth0 eth1 eth2 | bond0", ""},
		{"eth[01]", "eth[12]", "eth0 eth1 | eth2", "eth1 matches patterns of both box.edge and box.core"},
		{"eht*", "eth1", "| eth1", `box.edge: no interface matches "eht*" (found: eth0, eth1, eth2, bond0)`},
		{"eth0", "eht1", "eth0 | eht1", `box.core: no interface "eht1" (found: eth0, eth1, eth2, bond0)`},
	} {
		box := config.Box{Edge: strings.Fields(c.edge), Core: strings.Fields(c.core), Datapath: "tun"}
		m := Inspect(box, links, []translate.Box{{}})
		sides := map[translate.Side][]string{}
		for _, p := range m.Ports {
			sides[p.Side] = append(sides[p.Side], p.Name)
		}
		got := strings.Join(slices.Concat(sides[translate.Edge], []string{"|"}, sides[translate.Core]), " ")
		warnings := strings.Join(m.ExamineNames().Warnings(), "\n")
		if got != c.want || !strings.Contains(warnings, c.warning) || c.warning == "" && warnings != "" {
			t.Errorf("edge %s, core %s: got %q with the warnings %q", c.edge, c.core, got, warnings)
		}
	}
}

func TestPortsKeepTheirSlots(t *testing.T) {
	var slots Slots
	for _, step := range []struct{ links, want string }{
		{"a b c", "a,b,c"},
		{"d a c", "a,,c,d"},
		{"e d a c f", "a,e,c,d,f"},
	} {
		all := Find(config.Box{Edge: []string{"*"}}, linksNamed(strings.Fields(step.links)...))
		slots = slots.Assign(all)
		if strings.Join(slots, ",") != step.want || slices.ContainsFunc(all, func(p Port) bool { return slots[p.Slot] != p.Name }) {
			t.Errorf("with %s: the slots are %q, and the ports %v", step.links, slots, all)
		}
	}
}

func TestPortsPastTheLimitAreNamed(t *testing.T) {
	var names []string
	for i := range MaxPorts + 1 {
		names = append(names, fmt.Sprint("v", i))
	}
	m := Inspect(config.Box{Edge: []string{"v*"}, Datapath: "tun"}, linksNamed(names...), []translate.Box{{}})
	warnings := m.ExamineNames().Warnings()
	if len(m.Ports) != MaxPorts || len(warnings) != 1 || !strings.Contains(warnings[0], names[MaxPorts]) {
		t.Errorf("got %d ports and the warnings %q", len(m.Ports), warnings)
	}
}
