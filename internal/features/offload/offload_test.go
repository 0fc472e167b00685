package offload

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/component/componenttest"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
)

const good = "offload: {routes: 100, exits: [192.0.2.0/24], box: 10.0.3.2}"

func yaml(server, router string) string {
	return fmt.Sprintf("asn: 65000\nrouter_id: 10.0.0.1\nroute_server: {%s}\nbgp:\n  listen: off\n  neighbors:\n"+
		"    - {address: 10.0.0.2, asn: 65000, role: core, %s}\n    - {address: 10.0.0.3, asn: 65000, role: box}\n", server, router)
}

var firstRouter = targetKey{router: netip.MustParseAddr("10.0.0.2")}

// start returns the feature's server too, which must be used inside Host.Run.
func start(t *testing.T, text string) (h *componenttest.Host, s *server) {
	feature := Feature
	feature.New = func(host *component.Host) (component.Component, error) {
		c, err := newOffload(host)
		s = c.(*offload).server
		return c, err
	}
	return componenttest.Start(t, feature, text), s
}

func TestMistakesInTheConfigurationAreNamed(t *testing.T) {
	for text, message := range map[string]string{
		yaml("", "offload: {exits: [192.0.2.0/24], box: 10.0.3.2}"):                      "no budget is given",
		yaml("", "offload: {routes: 9, box: 10.0.3.2}"):                                  "routes needs an IPv4 prefix in exits",
		yaml("", "offload: {routes: 9, exits: [192.0.2.0/24]}"):                          "routes needs an IPv4 address in box",
		yaml("", "offload: {routes: -1}"):                                                "out of range",
		yaml("", "offload: {routes6: 9}"):                                                "IPv6 is off",
		yaml("", strings.Replace(good, "10.0.3.2", "[10.0.3.2, 10.0.3.3]", 1)):           "a second IPv4 address",
		yaml("", strings.Replace(good, "10.0.3.2", "11.0.0.1", 1)):                       "cannot be a BGP next hop",
		yaml("", strings.Replace(good, "10.0.3.2", "10.0.0.2", 1)):                       "is the router itself",
		yaml("offload: {listen: everywhere}", good):                                      "not an address and a port",
		strings.Replace(yaml("", good), "65000, role: core", "65001, role: core", 1):     "needs iBGP",
		strings.Replace(yaml("", "offload: off"), "role: box", "role: box, "+good+"", 1): "is for a router",
	} {
		if _, err := config.Parse([]byte(text), "", new(settings)); err == nil || !strings.Contains(err.Error(), message) {
			t.Errorf("got %v, want %q, for\n%s", err, message, text)
		}
	}
}

func TestNothingIsSaidOrStoredWhileOffloadIsOff(t *testing.T) {
	h, s := start(t, yaml("", "offload: off"))
	box := netip.MustParseAddr("10.0.0.3")
	h.Connect(box)
	h.Tick(time.Second)
	h.Command("offload --json", 0, "[]")
	sent := h.Sent(box)
	if len(sent) > 0 || len(h.Metrics()) > 0 || s.worker != nil {
		t.Errorf("it sent %v and has the metrics %v", sent, h.Metrics())
	}
}

func TestFlowsAreTakenFromTheRouterAloneAndBadOnesCounted(t *testing.T) {
	free, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	listen := "offload: {listen: " + free.LocalAddr().String() + "}"
	h, _ := start(t, yaml("", good))
	if err := h.Reload(yaml(listen, good)); err == nil || !strings.Contains(err.Error(), "route_server.offload.listen") {
		t.Errorf("a port in use gives %v", err)
	}
	free.Close()
	send := func(datagram string) {
		conn, err := net.Dial("udp", free.LocalAddr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		_, _ = conn.Write([]byte(datagram))
	}
	warns := func(text string) func() bool {
		return func() bool { return strings.Contains(fmt.Sprint(h.Status().Warnings), text) }
	}
	if err := h.Reload(yaml(listen, good)); err != nil {
		t.Fatal(err)
	}
	send("hello")
	h.Wait("a hint at the exporter's address", warns("10.0.0.2 has sent no flows, but 127.0.0.1 has"))
	if err := h.Reload(yaml(listen, strings.Replace(good, "}", ", exporter: 127.0.0.1}", 1))); err != nil {
		t.Fatal(err)
	}
	send("hello")
	h.Wait("a warning", warns("the flows of 10.0.0.2 cannot be read: not sFlow"))
	h.Command("offload --json", 0, `"bad_datagrams": 1`, `"budget": 100`, `"samples": 0`)
	got := h.Metrics()["offload_unknown_datagrams_total"]
	if got != 1 {
		t.Errorf("%v datagrams count as a stranger's", got)
	}
}

func TestFilesOfVersion1AreRead(t *testing.T) {
	h, s := start(t, yaml("", "offload: off"))
	if err := os.CopyFS(h.Config.StateDir, os.DirFS("testdata/v1")); err != nil {
		t.Fatal(err)
	}
	if err := h.Reload(yaml("", good)); err != nil {
		t.Fatal(err)
	}
	h.Run(func() {
		target := s.targets[firstRouter]
		limits := s.limits(target, target.Exits, target.Box)
		if target.kept.count() != 2 || fmt.Sprint(limits.Filtered) != "[20.1.5.0/24]" || !slices.Contains(limits.Native, netip.MustParsePrefix("10.0.3.0/24")) {
			t.Errorf("it has the routes %v and the limits %+v", target.kept, limits)
		}
	})
	h.Wait("the stored traffic's share", func() (right bool) {
		h.Run(func() { right = s.targets[firstRouter].traffic.share == 0.75 })
		return right
	})
}

func TestWhatTheBoxTreatsOtherwiseStaysWithIt(t *testing.T) {
	first, second, prefix := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParsePrefix("20.0.0.0/16")
	for name, c := range map[string]struct {
		state     boxState
		offloaded bool
	}{
		"nothing":                 {boxState{}, true},
		"a drain of another exit": {boxState{Drained: []netip.Addr{second}}, true},
		"a drain":                 {boxState{Drained: []netip.Addr{first}}, false},
		"a lost exit":             {boxState{Down: []netip.Addr{first}}, false},
		"a filter":                {boxState{Filtered: []netip.Prefix{netip.MustParsePrefix("20.0.0.7/32")}}, false},
		"a filter for everything": {boxState{Filtered: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}}, false},
		"a link":                  {boxState{Native: []netip.Prefix{netip.MustParsePrefix("20.0.9.0/24")}}, false},
		"a pin of the prefix":     {boxState{PrefixPins: map[netip.Prefix]netip.Addr{prefix: second}}, false},
		"a pin of its origin":     {boxState{OriginPins: []originPin{{64500, second}}}, false},
	} {
		h, s := start(t, yaml("", good))
		h.Run(func() {
			h.Tables[0].Apply(fib.Route{Prefix: prefix, Offers: []fib.Offer{{Origin: 64500, Exit: first}, {Origin: 64500, Exit: second}}})
		})
		h.Receive(topicState, netip.MustParseAddr("10.0.0.3"), c.state)
		h.Send(component.Settled{Now: h.Now})
		h.Run(func() {
			v := s.targets[firstRouter].view
			chosen := optimizer.NewProblem(v.Copy(), []optimizer.Flow{{To: netip.MustParseAddr("20.0.0.7"), Bytes: 1}, {To: netip.MustParseAddr("20.0.9.1"), Bytes: 1}}).Choose(9)
			if v.Exit(prefix).IsExit() != c.offloaded || (chosen.Bytes == 2) != c.offloaded {
				t.Errorf("with %s, the prefix has hop %d and the routes are %v", name, v.Exit(prefix), chosen.Routes)
			}
		})
	}
}

type offers map[netip.Prefix]bool

func (o offers) Offers(p netip.Prefix) bool { return o[p] }

func TestARouterThatHidesItsPathsIsToldFromARealWithdrawal(t *testing.T) {
	p, now := netip.MustParsePrefix("20.0.0.0/16"), time.Now()
	for _, returns := range []bool{true, false} {
		var h hiding
		router, ours := offers{p: true}, map[netip.Prefix]netip.Addr{p: netip.MustParseAddr("192.0.2.1")}
		h.announced(router, p, now)
		h.tick(router, ours, now)
		if h.suspended() {
			t.Fatal("a router that offers its path is suspected")
		}
		router[p] = false
		h.tick(router, ours, now)
		if !h.suspended() {
			t.Fatal("a router that withdrew every watched path is not suspected")
		}
		clear(ours)
		router[p] = returns
		h.tick(router, ours, now.Add(time.Second))
		h.tick(router, ours, now.Add(time.Minute))
		if h.suspended() != returns || h.example.IsValid() != returns {
			t.Errorf("the path returns: %v; the router is refused: %v", returns, h.suspended())
		}
		h.tick(router, ours, now.Add(time.Hour))
		if h.suspended() {
			t.Error("the router is never tried again")
		}
	}
}
