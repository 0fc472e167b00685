package config

import (
	"fmt"
	"strings"
	"testing"
)

// mistakes are edits of the file with every key, with the line that each must
// be blamed on and words that the message must have.
var mistakes = []struct {
	old, replacement string
	line             int
	words            string
}{
	{"router_id:", "routerid:", 3, `unknown key "routerid"; did you mean "router_id"?`},
	{"neighbors:", "neighbours:", 15, `did you mean "neighbors"?`},
	{"asn: 65200", "remote-as: 65200", 17, `did you mean "asn"?`},
	{"  format: option", "  listen: off", 48, `box: unknown key "listen"; it belongs under bgp`},
	{"  format: option", "  colour: red", 48, "the keys here are clamp_mss, core,"},
	{"role: box}", "role=box}", 33, `write "role: " with a colon and a space`},
	{"log_format: json", "log_level: info", 9, `duplicate key "log_level", first on line 8`},
	{"10.0.0.3", "192.0.2.1", 33, "duplicate neighbor 192.0.2.1, first on line 16"},
	{"role: feed", "role: fed", 18, `"fed" is not known; did you mean "feed"? use feed, core, box or relay`},
	{"role: box", "role: [box, core]", 33, "goes with no other role"},
	{", role: box", "", 33, "10.0.0.3 has no role"},
	{"address: 10.0.0.3, ", "", 33, "has no address"},
	{"10.0.0.3, asn: 262154", "10.0.0.3", 33, "has no asn"},
	{"role: box", "role: box, export: 10.0.0.0/8", 33, "feeds only"},
	{"asn: 4.10", "asn: 4294967296", 2, `"4294967296" is not an AS number`},
	{"asn: 4.10", "asn: 65.000", 2, `"65.000" is not an AS number`},
	{"asn: 4.10", "asn: 23456", 2, "reserved"},
	{"asn: 4.10", "asn:", 2, "no value"},
	{"asn: 4.10", "", 10, `"asn: 65000"`},
	{"router_id: 10.0.0.1", "", 10, `"router_id: 10.0.0.1"`},
	{"router_id: 10.0.0.1", "router_id: 10.0.0.1/24", 3, "write the address alone, 10.0.0.1"},
	{"router_id: 10.0.0.1", "router_id: [10.0.0.1, 10.0.0.2]", 3, "found a list"},
	{"router_id: 10.0.0.1", "router_id: 2001:db8::1", 3, "a BGP identifier has 32 bits"},
	{"address: 192.0.2.1", "address: 2001:db8::1", 20, "use an address of the neighbor's family"},
	{"address: 192.0.2.1", "address: 2001:db8:1", 16, "not an IPv6 address"},
	{"address: 192.0.2.1", "address: fe80::1", 16, "link-local"},
	{"address: 192.0.2.1", "address: fe80::1%eth0", 16, "names an interface"},
	{"locator_prefix: 12.0.0.0/7", "locator_prefix6: fd0b::/48", 4, "use a /64"},
	{"locator_prefix: 12.0.0.0/7", "locator_prefix6: 12.0.0.0/7", 4, "not an IPv6 prefix"},
	{"announce: [198.51.100.0/24]", "announce: [2001:db8::/32]", 37, `IPv6, which is off; add a top-level line such as "locator_prefix6: fd0b::/64"`},
	{"192.0.2.1: 10G", "2001:db8::1: 10G", 41, `"2001:db8::1" is IPv6, which is off`},
	{"203.0.113.0/24: 65200", "2001:db8::/32: 65200", 57, `"2001:db8::/32" is IPv6, which is off`},
	{"native: [198.51.100.0/24]", "native: 2001:db8::", 55, "as in 2001:db8::/128"},
	{"native: [198.51.100.0/24]", "native: ::ffff:10.0.0.0/104", 55, "write it as IPv4"},
	{"next_hop: 192.0.2.3", "next_hop: 13.0.0.1", 27, "inside the locator range 12.0.0.0/7"},
	{"12.0.0.0/7", "12.0.0.0/16", 4, "/4 to /12"},
	{"/run/test/", "/" + strings.Repeat("long/", 22), 5, "107 bytes"},
	{"127.0.0.1:9179", "9179", 7, "127.0.0.1:9179"},
	{"10.0.0.1:1179", "10.0.0.1:70000", 11, `"10.0.0.1:70000"`},
	{"listen: 10.0.0.1:1179", "listen: off", 21, "could never connect"},
	{"restart_time: 5m", "restart_time: 20s", 13, "longer than startup_wait"},
	{"port: 2179", "port: 65536", 19, `"65536" is out of range; use a whole number from 1 to 65535`},
	{"hold_time: 9", "hold_time: 2", 26, "use 0 for off, or a time from 3s"},
	{"passive: true", "passive: maybe", 21, "true or false"},
	{"65000:20", "70000:20", 30, `"70000:20" is not a community`},
	{"max_routes: 8000", "max_routes: -1", 36, `"-1" is out of range`},
	{"announce: [198.51.100.0/24]", "announce:\n    - 10.0.0.0/8\n    - 198.51.100.7/24", 39, "did you mean 198.51.100.0/24?"},
	{"announce: [198.51.100.0/24]", "announce: 198.51.100.0", 37, "has no length"},
	{"10G", "10GB", 41, "bits per second"},
	{"90%", "120%", 42, `"120%" is out of range`},
	{"      192.0.2.1: 10G", "", 39, "no capacity"},
	{"edge: [eth0]", "edge: [\"eth[0-\"]", 46, "is not a valid pattern"},
	{"edge: [eth0]", "edge: []", 46, "no edge port"},
	{"edge: [eth0]", "edge: [eth2]", 47, `"eth2" is both`},
	{"edge: [eth0]", "edge: “eth0”", 46, "typographic quotes"},
	{"protocol: 4", "protocol: 47", 49, "use 254 or 4"},
	{"core_mtu: 9000", "core_mtu: 90", 51, "from 576 to 65535"},
	{"24: 65200", "24: 4200000000", 57, "has no origin locator"},
	{"24: 65200", "24:65200", 56, "with a space after the colon"},
	{"  persist: true", "\tpersist: true", 53, "tab"},
	{"[eth1, eth2]", "[eth1, eth2", 48, "not valid YAML"},
	{"box:\n", "---\nbox:\n", 46, "second YAML document"},
	{"password: 0123 sesame", "password_file: missing", 22, "cannot read /etc/asnfwd/missing"},
	{"0123 sesame", "caf\xe9", 22, "save the file as UTF-8"},
}

func refusal(t *testing.T, text string) string {
	t.Helper()
	_, err := Parse([]byte(text), "/etc/asnfwd")
	if err == nil {
		t.Fatal("accepted")
	}
	return err.Error()
}

func TestMistakesAreRefusedWithTheirLine(t *testing.T) {
	for _, m := range mistakes {
		t.Run(m.words, func(t *testing.T) {
			got := refusal(t, edited(t, m.old, m.replacement))
			if !strings.HasPrefix(got, fmt.Sprintf("line %d: ", m.line)) || !strings.Contains(got, m.words) {
				t.Errorf("got %s\nwant line %d and %s", got, m.line, m.words)
			}
		})
	}
}

func TestFilesThatCannotRunAreRefused(t *testing.T) {
	neighbor := "bgp: {neighbors: [{address: 192.0.2.1, asn: 1, role: %s}]}\n"
	for text, words := range map[string]string{
		"":                      "empty",
		"# nothing\n":           "empty",
		"\x7fELF\x02\x01\x00":   "not a text file",
		"router bgp 65000\n":    "where keys belong",
		identity:                "nothing to run",
		strings.Repeat("[", 99): "not closed",
		identity + staticBox + fmt.Sprintf(neighbor, "core"):                                "needs a route_server section",
		identity + "route_server: {announce: 10.0.0.0/8}\n" + fmt.Sprintf(neighbor, "feed"): "has no next_hop",
	} {
		got := refusal(t, text)
		if !strings.Contains(got, words) {
			t.Errorf("%q: got %s, want %s", text, got, words)
		}
	}
}

func TestRefusalsNeverShowAPassword(t *testing.T) {
	const line = "      password: 0123 sesame"
	for _, typed := range []string{
		"      pasword: sesame", "      password sesame", "      password:sesame", "      password=sesame", "        password: sesame",
		"        password sesame", "     password: sesame", "      password: *sesame", "      password: !sesame", "      password: &sesame",
		"      password: [sesame]", "      password: {sesame", "      password: 'sesame", "      password: @sesame", "      password: a: sesame",
		"      password: " + strings.Repeat("sesame", 14), "      password: sesame\n      password: sesame",
		"    - {password: open,sesame}", "    - {password sesame}", "    - password sesame",
	} {
		t.Run(typed, func(t *testing.T) {
			got := refusal(t, edited(t, line, typed))
			if strings.Contains(got, "sesame") {
				t.Error(got)
			}
		})
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(everyKey(f)))
	f.Add([]byte(staticBox))
	f.Add([]byte("\xff\xfeb\x00o\x00x\x00:\x00"))
	for _, r := range respellings {
		f.Add([]byte(edited(f, r[0], r[1])))
	}
	for _, m := range mistakes {
		f.Add([]byte(edited(f, m.old, m.replacement)))
	}
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, data []byte) {
		if strings.Contains(string(data), "_file: /") {
			t.Skip("would read a file outside the test's directory")
		}
		cfg, err := Parse(data, dir)
		if err != nil {
			if strings.Contains(err.Error(), "\n") {
				t.Fatalf("the error is not one line: %q", err)
			}
			return
		}
		if cfg.Box == nil && cfg.RouteServer == nil || cfg.BGP.RestartTime <= cfg.BGP.StartupWait {
			t.Fatalf("accepted %+v", cfg)
		}
		for _, n := range cfg.BGP.Neighbors {
			if cfg.ASN == 0 || !cfg.RouterID.Is4() || !n.Address.IsValid() || n.ASN == 0 || n.Box == (n.Feed || n.Core) {
				t.Fatalf("accepted neighbor %+v in %+v", n, cfg)
			}
		}
	})
}
