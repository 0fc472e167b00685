package operator

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

const (
	dualStackServerConfig = borderServerConfig + "locator_prefix6: fd0b::/64\n"
	destination6          = "2a00::1"
)

// ipv6Instructions returns the blocks that the manual's page on IPv6 has for a router.
func ipv6Instructions(t *testing.T, router string) (blocks []string) {
	page, err := os.ReadFile(filepath.Join(need.Checkout(), "docs/features/ipv6.md"))
	if err != nil {
		t.Fatal(err)
	}
	for _, match := range regexp.MustCompile("(?ms)^```"+router+"\n(.*?)^```$").FindAllStringSubmatch(string(page), -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("the page has no block for %s", router)
	}
	return blocks
}

// addIPv6ToServer restarts the route server with an IPv6 locator range.
func (l borderLab) addIPv6ToServer() {
	l.server.Stop()
	l.server.WriteConfig(dualStackServerConfig)
	l.server.Start()
}

func TestTheManualAddsIPv6ToAnFRRBorder(t *testing.T) {
	lab.EachRouterGeneration(t, func(t *testing.T, generation lab.Routers) {
		l := startBorderLab(t, generation, borderServerConfig)
		frr := l.startFRR()
		frr.Configure(l.routerConfig("frr"))
		l.waitExit(destination, borderAddress)

		l.addIPv6ToServer()
		for _, block := range ipv6Instructions(t, "frr") {
			frr.Configure(block)
		}
		l.waitExit(destination6, "2001:db8:0:ff::11")
		l.waitExit(destination, borderAddress)
		l.waitNoWarnings()
	})
}

func TestTheManualAddsIPv6ToABIRDBorder(t *testing.T) {
	lab.EachRouterGeneration(t, func(t *testing.T, generation lab.Routers) {
		l := startBorderLab(t, generation, borderServerConfig)
		bird := l.border.StartBIRD(birdWithUpstream + l.routerConfig("bird"))
		l.waitExit(destination, borderAddress)

		l.addIPv6ToServer()
		const channel = "\n  ipv6 {\n"
		bird.Reconfigure(birdWithUpstream + strings.Replace(l.routerConfig("bird"), channel, channel+ipv6Instructions(t, "bird")[0], 1))
		l.waitExit(destination6, "2001:db8:0:ff::12")
		l.waitExit(destination, borderAddress)
		l.waitNoWarnings()
	})
}

func TestABorderWithoutAnIPv6AddressIsExplained(t *testing.T) {
	lab.EachRouterGeneration(t, func(t *testing.T, generation lab.Routers) {
		l := startBorderLab(t, generation, dualStackServerConfig)
		frr := l.startFRR()
		frr.Configure(l.routerConfig("frr"))
		l.waitWarning("a global IPv6 address")

		const loopback = "2001:db8:0:ff::11"
		frr.Configure("interface lo", "ipv6 address "+loopback+"/128")
		frr.Vtysh("clear bgp " + serverAddress)
		l.waitExit(destination, borderAddress)
		l.waitExit(destination6, loopback)
		l.waitNoWarnings()
	})
}
