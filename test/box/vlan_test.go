//go:build vm

// Not every kernel has 802.1Q, so `make test-vm` runs these on one that does.

package box

import (
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

func TestVLANSubinterfacesAsPorts(t *testing.T) {
	t.Parallel()
	plain := observe(t, startChain(t, lab.ChainOptions{VLAN: 100, Offloads: true}))
	for _, format := range []string{"ipip", "option"} {
		t.Run(format, func(t *testing.T) {
			o := variant{datapath: "auto", format: format}.options()
			o.VLAN, o.Offloads = 100, true
			c := startChain(t, o)
			for tool, got := range observe(t, c) {
				want := plain[tool]
				if got != want {
					t.Errorf("%s shows\n%s\nbut on the plain chain\n%s", tool, got, want)
				}
			}
			for _, box := range c.Boxes {
				s := box.Status()
				if s.Datapath != "tc" || !strings.Contains(s.DatapathReason, "edge") || s.Counters["restored"] == 0 {
					t.Errorf("%s: %+v", box.Node.Name, s)
				}
			}
		})
	}
}

func TestAVLANOnAPortIsNotTranslated(t *testing.T) {
	t.Parallel()
	eachVariant(t, func(t *testing.T, v variant) {
		c := startChain(t, v.options())
		c.Host.IP("link add tagged link eth0 up type vlan id 7", "address add 10.7.0.1/24 dev tagged")
		c.Node("box1").IP("link add tagged link edge up type vlan id 7", "address add 10.7.0.2/24 dev tagged")
		// With the tag in the frame, as a NIC that strips none delivers it.
		c.Host.Ethtool("eth0", "txvlan", "off")
		if v.datapath == "xdp" {
			waitWarning(c.Lab, c.Boxes[0], "edge carries the VLAN tagged", true)
		}
		waitPing(c.Lab, c.Host, "10.7.0.2")
		c.Host.IP("route add " + server + " via 10.7.0.2")
		out := seen(c.Host, "ping", "-n", "-c1", "-W20", server)
		if !strings.Contains(out, "Unreachable") {
			t.Errorf("a VLAN that is no port reached the server:\n%s", out)
		}
		c.Host.IP("route del " + server)
		waitPing(c.Lab, c.Host, server)
	})
}
