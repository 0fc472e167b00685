package fabric

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/component/componenttest"
	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/internal/features/fabric/message"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

var s1, s2 = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")

const twoBoxes = fabricIdentity + "bgp: {listen: off, neighbors: [{address: 10.0.0.1, asn: 65000, role: box}, {address: 10.0.0.2, asn: 65000, role: box}]}\n"

// startController starts a controller, and has two boxes report a cable between them.
func startController(t *testing.T) *componenttest.Host {
	h := componenttest.Start(t, Feature, twoBoxes+"route_server: {fabric: on}")
	name := map[netip.Addr]string{s1: "s1", s2: "s2"}
	for near, far := range map[netip.Addr]netip.Addr{s1: s2, s2: s1} {
		peer := message.Peer{End: topology.End{Node: name[far], Port: 1}, PortName: "eth1", ID: far, Box: true, Cost: 1, MTU: 1500}
		h.Connect(near)
		h.Receive(topic, near, message.Report{
			Node: topology.Node{Name: name[near], Box: true}, ID: near,
			Ports: []message.Port{{Name: "eth1", State: lldp.Up, Cost: 1, MTU: 1500, Peer: peer}},
		})
	}
	return h
}

func TestReportsBecomeAMap(t *testing.T) {
	h := startController(t)
	sent := h.Sent(s1)[topic]
	if !strings.Contains(sent, `"links":[{"a":{"node":"s1","port":1},"b":{"node":"s2","port":1}`) {
		t.Errorf("s1 was sent %s", sent)
	}
	if h.Metrics()["fabric_link_up s1 eth1 s2"] != 1 {
		t.Errorf("the metrics are %v", h.Metrics())
	}
	h.Command("fabric path s1 s2", 0, "s1 s2 1 plain")
	h.Command("fabric drain s1 s2", 1, "would cut the fabric")
}

func TestAControllerThatIsTurnedOffWithdrawsItsMap(t *testing.T) {
	h := startController(t)
	if err := h.Reload(twoBoxes + "route_server: {fabric: off}"); err != nil {
		t.Fatal(err)
	}
	sent := h.Sent(s1)[topic]
	if !strings.Contains(sent, `"withdrawn":true`) || !strings.Contains(sent, `"name":"s2"`) {
		t.Errorf("s1 was sent %s", sent)
	}
	h.Disconnect(s1)
	h.Connect(s1)
	if len(h.Sent(s1)) > 0 {
		t.Error("a box that connects again is sent the old map")
	}
	h.Command("fabric show", 1, "no part of a fabric")
}
