package config

import (
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"time"

	"github.com/asnfwd/asnfwd/fib"
)

const (
	// maxSocketPath is what fits in sockaddr_un.
	maxSocketPath = 107
	// maxRestartTime is what the 12 bits of RFC 4724, section 3 can hold.
	maxRestartTime = 4095 * time.Second
	// asTrans is reserved by RFC 6793.
	asTrans = 23456
	bgpPort = 179
	day     = 24 * time.Hour
)

// Load reads and checks a configuration file. An error is one line that names
// the file, the line, the offending text and a remedy, and never a password.
func Load(path string) (*Config, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration %s: %w; name the file with -c", path, err)
	}
	cfg, err := parse(data, filepath.Dir(path))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return cfg, nil
}

// loader fills a Config. Relative paths start at dir.
type loader struct {
	*Config
	dir string
}

func parse(data []byte, dir string) (*Config, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	root, err := parseTree(plainSpaces(text))
	if err != nil {
		return nil, err
	}
	if root.kind == empty {
		return nil, errors.New("the file is empty; it needs a box section, a route_server section or both")
	}
	l := loader{dir: dir, Config: &Config{
		Range:         fib.DefaultRange(),
		ControlSocket: DefaultControlSocket,
		StateDir:      "/var/lib/asnfwd",
		LogLevel:      "info",
		LogFormat:     "text",
		BGP:           BGP{StartupWait: time.Minute, RestartTime: 2 * time.Minute, StaleTime: 10 * time.Minute},
	}}
	l.readTop(value{node: root, line: 1, err: &err})
	if err != nil {
		return nil, err
	}
	return l.Config, nil
}

func (l loader) readTop(top value) {
	// These sections are checked against other keys, wherever those stand.
	later := func(value) {}
	top.section(keys{
		"name":           func(v value) { l.Name = v.nodeName() },
		"relay":          func(v value) { l.Relay = readRelay(v) },
		"asn":            func(v value) { l.ASN = v.speakerASN() },
		"router_id":      func(v value) { l.RouterID = v.routerID() },
		"locator_prefix": func(v value) { l.Range = parsed(v, ParseRange) },
		"locator_prefix6": func(v value) {
			if !v.off() {
				l.Range6 = parsed(v, ParseRange6)
			}
		},
		"control_socket": func(v value) {
			if l.ControlSocket = l.path(v); len(l.ControlSocket) > maxSocketPath {
				v.failf("%s is longer than the %d bytes that a socket's path may have; choose a shorter one", quote(l.ControlSocket), maxSocketPath)
			}
		},
		"state_dir": func(v value) { l.StateDir = l.path(v) },
		"http": func(v value) {
			if v.kind != empty && !v.off() {
				l.HTTP = parsed(v, parseHostPort)
			}
		},
		"http_page":    func(v value) { l.HTTPPage = v.boolean() },
		"log_level":    func(v value) { l.LogLevel = v.choice("debug", "info", "warn", "error") },
		"log_format":   func(v value) { l.LogFormat = v.choice("text", "json") },
		"route_server": later,
		"rpki":         later,
		"box":          later,
		"bgp":          later,
	})
	if l.HTTPPage && l.HTTP == "" {
		top.at("http_page").failf("the page has no address; add a top-level line such as \"http: 127.0.0.1:9179\"")
	}
	if top.has("route_server") {
		l.RouteServer = l.readRouteServer(top.at("route_server"))
	}
	if top.has("rpki") {
		l.RPKI = l.readRPKI(top.at("rpki"))
	}
	if top.has("box") {
		l.Box = l.readBox(top.at("box"))
	}
	if l.Box == nil && l.RouteServer == nil && l.Relay == nil {
		top.failf("there is nothing to run; add a box section, a route_server section or both")
	}
	if top.has("bgp") {
		l.readBGP(top.at("bgp"))
	}
	l.checkCarry(top)
	defer l.completeFabric(top)
	if l.RouteServer == nil && len(l.BGP.Neighbors) == 0 && (l.ASN == 0 || !l.RouterID.IsValid()) {
		// A box with no neighbor and no identity speaks no BGP.
		l.BGP.Listen = netip.AddrPort{}
		return
	}
	needs := top.at("route_server")
	if top.has("bgp") {
		needs = top.at("bgp")
	}
	if l.ASN == 0 {
		needs.failf("needs our AS number; add a top-level line such as \"asn: 65000\"")
	}
	if !l.RouterID.IsValid() {
		needs.failf("needs a BGP identifier; add a top-level line such as \"router_id: 10.0.0.1\"")
	}
}

func (l loader) readBGP(section value) {
	b := &l.BGP
	b.Listen = netip.AddrPortFrom(netip.IPv4Unspecified(), bgpPort)
	var neighbors []value
	section.section(keys{
		"listen": func(v value) {
			if b.Listen = (netip.AddrPort{}); !v.off() {
				b.Listen = parsed(v, parseListen)
			}
		},
		"startup_wait": func(v value) { b.StartupWait = v.duration(0, time.Hour) },
		"restart_time": func(v value) { b.RestartTime = v.duration(time.Second, maxRestartTime) },
		"stale_time":   func(v value) { b.StaleTime = v.duration(0, 30*day) },
		"neighbors":    func(v value) { neighbors = v.items() },
	})
	if v := section.at("restart_time"); !section.has("restart_time") {
		b.RestartTime = b.StartupWait + time.Minute
	} else if b.RestartTime <= b.StartupWait {
		v.failf("%s would end before a restarted daemon speaks; make it longer than startup_wait, %s", quote(v.text), b.StartupWait)
	}
	lines := map[netip.Addr]int{}
	for _, v := range neighbors {
		n := l.readNeighbor(v)
		at := v.at("address")
		if first, twice := lines[n.Address]; twice {
			at.failf("duplicate neighbor %s, first on line %d; keep one entry, with a list of roles if it has two", n.Address, first)
		}
		lines[n.Address] = at.line
		b.Neighbors = append(b.Neighbors, n)
	}
}

func (l loader) path(v value) string {
	p := v.word()
	if p == "" {
		v.failf("the path is empty; give one or remove the key")
	}
	if filepath.IsAbs(p) {
		return p
	}
	return filepath.Join(l.dir, p)
}

func (v value) speakerASN() uint32 {
	asn := parsed(v, ParseASN)
	if asn == 0 || asn == asTrans {
		v.failf("%s is reserved; use the real AS number, from 1 to 4294967295", quote(v.text))
	}
	return asn
}

func (v value) routerID() netip.Addr {
	id := parsed(v, ParseRouterID)
	if id.IsUnspecified() {
		v.failf("0.0.0.0 cannot be a BGP identifier; use one of this machine's addresses")
	}
	return id
}

// needFamily refuses a prefix or an exit that would be ignored.
func (l loader) needFamily(v value, a netip.Addr) {
	if a.Is6() && !l.IPv6() {
		v.failf("%s is IPv6, which is off; add a top-level line such as \"locator_prefix6: %s\"", quote(v.text), fib.DefaultRange6())
	}
}

func (l loader) prefix(v value) netip.Prefix {
	p := parsed(v, ParsePrefix)
	l.needFamily(v, p.Addr())
	return p
}

func (l loader) exit(v value) netip.Addr {
	a := parsed(v, ParseAddress)
	l.needFamily(v, a)
	return a
}

// prefixes reads a list of prefixes, leaving out repeats.
func (l loader) prefixes(v value) []netip.Prefix {
	var out []netip.Prefix
	seen := map[netip.Prefix]bool{}
	for _, item := range v.words() {
		if p := l.prefix(item); !seen[p] {
			seen[p] = true
			out = append(out, p)
		}
	}
	return out
}
