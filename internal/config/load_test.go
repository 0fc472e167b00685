package config

import (
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/asnfwd/asnfwd/fib"
)

var (
	addr       = netip.MustParseAddr
	prefix     = netip.MustParsePrefix
	byValue    = cmpopts.EquateComparable(netip.Addr{}, netip.AddrPort{}, netip.Prefix{}, fib.Range{})
	noSections = cmpopts.IgnoreUnexported(Config{})
	staticBox  = "box: {edge: eth0, core: eth1}\n"
	identity   = "asn: 65000\nrouter_id: 10.0.0.1\n"
)

func everyKey(t testing.TB) string {
	t.Helper()
	data, err := os.ReadFile("testdata/every-key.yaml")
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// edited returns the file with every key, with the first old replaced.
func edited(t testing.TB, old, replacement string) string {
	t.Helper()
	text := everyKey(t)
	if !strings.Contains(text, old) {
		t.Fatalf("the sample has no %q", old)
	}
	return strings.Replace(text, old, replacement, 1)
}

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	cfg, err := Parse([]byte(text), "/etc/asnfwd")
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func wantSame(t *testing.T, want, got any) {
	t.Helper()
	diff := cmp.Diff(want, got, byValue, noSections)
	if diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestEveryKeyIsRead(t *testing.T) {
	locators, _ := fib.NewRange(prefix("12.0.0.0/7"))
	ours := []netip.Prefix{prefix("198.51.100.0/24")}
	wantSame(t, &Config{
		ASN: 262154, RouterID: addr("10.0.0.1"), Range: locators,
		ControlSocket: "/run/test/control.sock", StateDir: "/var/lib/test",
		HTTP: "127.0.0.1:9179", LogLevel: "debug", LogFormat: "json",
		BGP: BGP{
			Listen:      netip.MustParseAddrPort("10.0.0.1:1179"),
			StartupWait: 30 * time.Second, RestartTime: 5 * time.Minute, StaleTime: time.Hour,
			Neighbors: []Neighbor{{
				Address: addr("192.0.2.1"), ASN: 65200, Feed: true, Port: 2179, LocalAddress: addr("192.0.2.2"),
				Passive: true, Password: "0123 sesame", Multihop: 3, LocalPref: new(uint32(200)), MaxPrefixes: 1200000,
				HoldTime: 9 * time.Second, NextHop: addr("192.0.2.3"), Export: ours, Prepend: 2,
				Communities: []uint32{65000<<16 | 20, 0xffffff01}, LargeCommunities: [][3]uint32{{4200000000, 1, 2}},
				ExchangeLocators: true,
			},
				{Address: addr("10.0.0.2"), ASN: 262154, Feed: true, Core: true, Port: 179},
				{Address: addr("10.0.0.3"), ASN: 262154, Box: true, Port: 179, HoldTime: 90 * time.Second},
			},
		},
		RouteServer: &RouteServer{ExitsOnly: true, MaxRoutes: 8000, Announce: ours, BoxTimeout: 5 * time.Second, Balance: &Balance{
			Capacity: map[netip.Addr]float64{addr("192.0.2.1"): 10e9}, Threshold: 0.9, Hold: 10 * time.Minute, Interval: 20 * time.Second,
		}},
		Box: &Box{
			Edge: []string{"eth0"}, Core: []string{"eth1", "eth2"}, Format: "option", Protocol: 4, Datapath: "tun",
			CoreMTU: 9000, ClampMSS: true, Persist: true, ProbeInterval: time.Second,
			Native: ours, Static: map[netip.Prefix]uint32{prefix("203.0.113.0/24"): 65200},
		},
	}, mustParse(t, everyKey(t)))
}

func TestAStaticBoxNeedsOnlyItsPorts(t *testing.T) {
	wantSame(t, &Config{
		Range: fib.DefaultRange(), ControlSocket: DefaultControlSocket, StateDir: "/var/lib/asnfwd", LogLevel: "info", LogFormat: "text",
		BGP: BGP{StartupWait: time.Minute, RestartTime: 2 * time.Minute, StaleTime: 10 * time.Minute},
		Box: &Box{Edge: []string{"eth0"}, Core: []string{"eth1"}, Format: "ipip", Protocol: 254, Datapath: "auto", ProbeInterval: 300 * time.Millisecond},
	}, mustParse(t, staticBox))
}

func TestABareSectionMakesARouteServer(t *testing.T) {
	for _, section := range []string{"route_server: {}", "route_server:", "route_server:\n  # locators: exit\n", "route_server: ~"} {
		wantSame(t, &RouteServer{BoxTimeout: 3 * time.Second}, mustParse(t, identity+section).RouteServer)
		wantSame(t, &RouteServer{BoxTimeout: 3 * time.Second}, mustParse(t, section+"\n"+identity).RouteServer)
	}
}

func TestListen(t *testing.T) {
	for text, want := range map[string]string{
		"{}": "0.0.0.0:179", "{listen: off}": "", `{listen: "Off"}`: "", "{listen: false}": "",
		"{listen: 10.0.0.1}": "10.0.0.1:179", `{listen: ":1179"}`: "0.0.0.0:1179", "{listen: 1179}": "0.0.0.0:1179",
	} {
		listen, _ := netip.ParseAddrPort(want)
		wantSame(t, listen, mustParse(t, identity+"route_server:\nbgp: "+text).BGP.Listen)
	}
}

func TestABoxsNeighborsAreFeeds(t *testing.T) {
	cfg := mustParse(t, identity+staticBox+"bgp:\n  neighbors: {address: 10.0.0.2, asn: 65000}\n")
	wantSame(t, []Neighbor{{Address: addr("10.0.0.2"), ASN: 65000, Feed: true, Port: 179, HoldTime: 90 * time.Second}}, cfg.BGP.Neighbors)
}

func TestEncodingsGiveTheSameResult(t *testing.T) {
	text := "# São Paulo, café\n" + everyKey(t)
	for name, enc := range map[string]encoding.Encoding{
		"UTF-8": unicode.UTF8, "UTF-8 with a mark": unicode.UTF8BOM, "Latin-1": charmap.ISO8859_1,
		"UTF-16LE": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "UTF-16LE unmarked": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE": unicode.UTF16(unicode.BigEndian, unicode.UseBOM), "UTF-16BE unmarked": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
	} {
		t.Run(name, func(t *testing.T) {
			for _, end := range []string{"\n", "\r\n", "\r", "  \n"} {
				saved, err := enc.NewEncoder().String(strings.ReplaceAll(text, "\n", end))
				if err != nil {
					t.Fatal(err)
				}
				wantSame(t, mustParse(t, text), mustParse(t, saved))
			}
		})
	}
}

var respellings = [][2]string{
	{"asn: 4.10", "asn: 262154"}, {"asn: 4.10", "asn: AS4.10"}, {"asn: 4.10", `asn: "4.10"`},
	{"asn: 65200", "asn: AS65200"}, {"asn: 65200", "asn: as 65200"}, {"asn: 65200", "asn: 065200"}, {"asn: 65200", "asn: 0.65200"},
	{"role: feed", "role: Feed"}, {"role: feed", "role: [FEED]"}, {"format: option", "format: Option"},
	{"passive: true", "passive: Yes"}, {"max_prefixes: 1200000", "max_prefixes: 1,200,000"}, {"max_prefixes: 1200000", "max_prefixes: 1_200_000"},
	{"hold_time: 9", "hold_time: 9s"}, {"stale_time: 1h", "stale_time: 3600"}, {"restart_time: 5m", "restart_time: 5 m"},
	{"edge: [eth0]", "edge: eth0"}, {"core: [eth1, eth2]", "core: eth1, eth2"}, {"core: [eth1, eth2]", "core:\n  - eth1\n  - eth2"},
	{"announce: [198.51.100.0/24]", "announce: 198.51.100.0/24"},
	{"[65000:20, no-export, 4200000000:1:2]", "65000:20 NO_EXPORT 4200000000:1:2"},
	{"10G", "10 Gbit/s"}, {"10G", "10000Mbps"}, {"90%", "0.9"}, {"90%", "90"},
	{"203.0.113.0/24: 65200", "- 203.0.113.0/24: AS65200"},
	{"  edge: [eth0]", "\u00a0\u00a0edge:\u00a0[eth0]"},
	{"# Every", "---\n# Every"}, {"# Every", "%YAML 1.2\n---\n# Every"},
	{"password: 0123 sesame", "password: !!str '0123 sesame'"},
	{
		"{address: 10.0.0.2, asn: 262154, role: [feed, core], hold_time: 0}\n    - {address: 10.0.0.3, asn: 262154, role: box}",
		"&own {address: 10.0.0.2, asn: 262154, role: [feed, core], hold_time: 0}\n    - {address: 10.0.0.3, <<: *own, role: box, hold_time: 90}",
	},
}

func TestSpellingsGiveTheSameResult(t *testing.T) {
	for _, r := range respellings {
		t.Run(r[1], func(t *testing.T) { wantSame(t, mustParse(t, everyKey(t)), mustParse(t, edited(t, r[0], r[1]))) })
	}
}

func TestPasswordsStayAsTyped(t *testing.T) {
	for typed, want := range map[string]string{
		"0123": "0123", "1.50": "1.50", "1e3": "1e3", "0x1F": "0x1F", "True": "True", "' a#b '": " a#b ", "sé\u00a0same": "sé\u00a0same",
	} {
		wantSame(t, want, mustParse(t, edited(t, "0123 sesame", typed)).BGP.Neighbors[0].Password)
	}
}

func TestAPasswordFileIsFoundBesideTheConfiguration(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"asnfwd.yaml": edited(t, "password: 0123 sesame", "password_file: key"),
		"key":         "\ufeff0123 sesame\r\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	cfg, err := Load(filepath.Join(dir, "asnfwd.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	wantSame(t, mustParse(t, everyKey(t)), cfg)
}

func TestNeedsRestart(t *testing.T) {
	for _, c := range []struct{ old, replacement, want string }{
		{"asn: 65200", "asn: 65201", ""},
		{"24: 65200", "24: 65201", ""},
		{"native: [198.51.100.0/24]", "", ""},
		{"max_routes: 8000", "", ""},
		{"log_level: debug", "", ""},
		{"[eth1, eth2]", "[eth2, eth1]", ""},
		{"[eth1, eth2]", "[eth1, \"bond*\"]", ""},
		{"asn: 4.10\nrouter_id: 10.0.0.1", "asn: 1\nrouter_id: 10.0.0.9", "asn router_id"},
		{"listen: 10.0.0.1:1179", "", "bgp.listen"},
		{"format: option\n  protocol: 4", "", "box.format box.protocol"},
	} {
		changed := NeedsRestart(mustParse(t, everyKey(t)), mustParse(t, edited(t, c.old, c.replacement)))
		got := strings.Join(changed, " ")
		if got != c.want {
			t.Errorf("%q to %q: got %q, want %q", c.old, c.replacement, got, c.want)
		}
	}
	wantSame(t, []string{"route_server", "box"}, NeedsRestart(mustParse(t, identity+staticBox), mustParse(t, identity+"route_server:")))
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{"90": 90 * time.Second, "0.5": time.Second / 2, "1H30M": 90 * time.Minute, "2d": 2 * day, "1d12h": 36 * time.Hour} {
		if got, err := ParseDuration(text); err != nil || got != want {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "-1s", "soon", "1d-1h", "inf"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}

func TestColonsInsideBracesAreText(t *testing.T) {
	cfg := mustParse(t, identity+"route_server:\n"+
		"bgp: {listen: 10.0.0.1:1179, neighbors: [{address: 10.0.0.2, asn: 1, role: feed, password: a:b, communities: [1:2, 1:2:3]}]}")
	n := cfg.BGP.Neighbors[0]
	wantSame(t, []any{"10.0.0.1:1179", "a:b", []uint32{1<<16 | 2}, [][3]uint32{{1, 2, 3}}},
		[]any{cfg.BGP.Listen.String(), n.Password, n.Communities, n.LargeCommunities})
}

func TestTheSuggestionsKnowEveryKey(t *testing.T) {
	places := keyPlaces(nil)
	for _, m := range regexp.MustCompile(`(?m)^[ -]*([a-z_]+):`).FindAllStringSubmatch(everyKey(t)+"password_file:", -1) {
		if len(places[m[1]]) == 0 {
			t.Errorf("%s is in no section", m[1])
		}
	}
}

// quota is a feature's settings, with a key at the top level and one on a neighbor.
type quota struct {
	total      uint64
	byNeighbor map[netip.Addr]uint64
}

func (q *quota) Keys(c *Config) Keys {
	return Keys{
		"quota": func(v Value) { v.Section(Keys{"total": func(v Value) { q.total = v.Number(1, 9) }}) },
		"bgp.neighbors.quota": func(v Value) {
			if !v.Failed() {
				q.byNeighbor[c.Neighbor(v).Address] = v.Number(1, 9)
			}
		},
	}
}

func TestAFeatureReadsItsOwnKeys(t *testing.T) {
	const neighbors = "bgp:\n  neighbors:\n    - {address: 10.0.0.2, asn: 1}\n    - {quota: 3, address: 10.0.0.3, asn: 1}\n"
	cfg, err := Parse([]byte(identity+staticBox+neighbors+"quota: {total: 5}"), "/", &quota{byNeighbor: map[netip.Addr]uint64{}})
	if err != nil {
		t.Fatal(err)
	}
	q := SectionOf[quota](cfg)
	wantSame(t, []any{uint64(5), map[netip.Addr]uint64{addr("10.0.0.3"): 3}}, []any{q.total, q.byNeighbor})
	for text, want := range map[string]string{"total: 5": "it belongs under quota", "quota: {total: 50}": "line 2: quota.total: "} {
		if _, err := Parse([]byte(staticBox+text), "/", new(quota)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
