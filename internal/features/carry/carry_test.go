package carry

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/component/componenttest"
	"github.com/asnfwd/asnfwd/internal/features/carry/message"
)

func TestARouteServerTellsItsBoxesOfNamesAndOfEachOther(t *testing.T) {
	east, west := netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.0.3")
	h := componenttest.Start(t, Feature, `{asn: 65000, router_id: 10.0.0.1, route_server: {}, bgp: {neighbors: [
  {address: 10.0.0.2, asn: 65000, role: box}, {address: 10.0.0.3, asn: 65000, role: box}]}}`)
	westIsTold := func(text string) {
		t.Helper()
		h.Wait("a directory with "+text, func() bool { return strings.Contains(h.Sent(west)[message.TopicNames], text) })
	}
	for name, box := range map[string]netip.Addr{"east": east, "west": west} {
		h.Connect(box)
		h.Receive(message.TopicNames, box, message.Hello{Name: name, Architectures: []message.Architecture{{Name: "etarch", EtherType: 0x0880, NameLength: 6}}})
	}
	westIsTold(`"boxes":[{"name":"east"`)

	h.Command("names add etarch 02005e000001 east", 0, "goes to east")
	westIsTold(`"02005e000001":["east"]`)

	// A box is forgotten with its session, and its names stay.
	h.Disconnect(east)
	h.Tick(time.Second)
	westIsTold(`"boxes":[{"name":"west"`)
	h.Command("names list", 0, "etarch 02005e000001 east")
}
