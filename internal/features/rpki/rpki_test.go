package rpki

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/osrg/gobgp/v3/pkg/packet/rtr"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/component/componenttest"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

const server = "asn: 65000\nrouter_id: 10.0.0.1\nroute_server: {}\n"

func TestTheSection(t *testing.T) {
	const section = `rpki: {caches: [127.0.0.1:3323, validator.example, "2001:db8::1", "[::1]:8282", 127.0.0.1:3323], invalid: accept}`
	cfg, err := config.Parse([]byte(server+section), "/", new(settings))
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprint(*config.SectionOf[settings](cfg))
	if got != "{[127.0.0.1:3323 validator.example:323 [2001:db8::1]:323 [::1]:8282] true}" {
		t.Errorf("got %s", got)
	}
	for _, c := range [][3]string{
		{"validator.example", "rtr://validator.example:323", "line 4: rpki.caches: "},
		{"route_server: {}", "box: {edge: eth0, core: eth1}", "line 4: rpki: needs a route_server section"},
		{"rpki: {", "rpki: {}\n# ", "no cache is given"},
	} {
		if _, err := config.Parse([]byte(strings.Replace(server+section, c[0], c[1], 1)), "/", new(settings)); !strings.Contains(fmt.Sprint(err), c[2]) {
			t.Errorf("with %q: %v, want %q", c[1], err, c[2])
		}
	}
}

// sendROA accepts the client, and lets AS 7 originate 192.0.2.0/24.
func sendROA(t *testing.T, cache net.Listener) {
	conn, err := cache.Accept()
	if err == nil {
		t.Cleanup(func() { conn.Close() })
		_, err = io.ReadFull(conn, make([]byte, rtr.RTR_RESET_QUERY_LEN))
	}
	if err == nil {
		_, err = conn.Write([]byte{
			1, rtr.RTR_CACHE_RESPONSE, 0, 1, 0, 0, 0, 8,
			1, rtr.RTR_IPV4_PREFIX, 0, 0, 0, 0, 0, 20, 1, 24, 24, 0, 192, 0, 2, 0, 0, 0, 0, 7,
			1, rtr.RTR_END_OF_DATA, 0, 1, 0, 0, 0, 24, 0, 0, 0, 1, 0, 0, 14, 16, 0, 0, 2, 88, 0, 0, 28, 32,
		})
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestTheStartWaitsForTheROAs(t *testing.T) {
	cache, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer cache.Close()
	h := componenttest.Start(t, Feature, fmt.Sprintf("%srpki: {caches: [%s]}", server, cache.Addr()))
	released := func() (done bool) {
		h.Tick(speaker.TickInterval)
		h.Run(func() {
			h.Speaker.Work()
			done = h.Speaker.Awaiting() == ""
		})
		return done
	}
	if released() {
		t.Fatal("the start went on without ROAs")
	}
	sendROA(t, cache)
	h.Wait("the start go on", released)

	var list component.ListRoutes
	h.Send(&list)
	for origin, want := range map[uint32]string{7: "valid", 8: "invalid"} {
		var line control.Route
		list.Annotate[0](speaker.Route{Prefix: netip.MustParsePrefix("192.0.2.0/24"), OriginAS: origin, Foreign: true}, &line)
		if *line.RPKI != want {
			t.Errorf("AS %d is %s", origin, *line.RPKI)
		}
	}
	metrics := h.Metrics()
	if Feature.Summary(h.Status()) != "1 ROA; 0 invalid routes, rejected" || metrics["rpki_roas"] != 1 || metrics["rpki_cache_up "+cache.Addr().String()] != 1 {
		t.Errorf("got %q and %v", Feature.Summary(h.Status()), metrics)
	}

	if err := h.Reload(server); err != nil || StatusIn(h.Status()) != nil || len(h.Metrics()) > 0 {
		t.Errorf("after turning it off: %v, %v", err, h.Metrics())
	}
}
