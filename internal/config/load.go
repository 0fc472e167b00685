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
// The sections are those of the features, and are filled in too.
func Load(path string, sections ...Section) (*Config, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration %s: %w; name the file with -c", path, err)
	}
	cfg, err := Parse(data, filepath.Dir(path), sections...)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return cfg, nil
}

// loader fills a Config.
type loader struct {
	*Config
	dir string
}

// Parse is Load for the content of a file. Relative paths in it start at dir.
func Parse(data []byte, dir string, sections ...Section) (*Config, error) {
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
		sections:      sections,
	}}
	f := &file{sections: sections}
	l.readTop(Value{node: root, line: 1, file: f})
	if f.err != nil {
		return nil, f.err
	}
	return l.Config, nil
}

func (l loader) readTop(top Value) {
	l.readOwn(top, Keys{
		// name: The name of this box or relay in the fabric and in `asnfwd names`. It must be unique, and have no
		// blanks or commas. Default: `router_id`.
		"name": func(v Value) { l.Name = v.Name() },
		// asn: Your AS number. It is needed wherever the daemon speaks BGP.
		"asn": func(v Value) { l.ASN = v.speakerASN() },
		// router_id: The BGP identifier, written as an IPv4 address. It is needed wherever the daemon speaks BGP.
		"router_id": func(v Value) { l.RouterID = v.routerID() },
		// locator_prefix: The IPv4 locator range, from a /4 to a /12. It must be the same throughout the network.
		// Default: `11.0.0.0/8`.
		"locator_prefix": func(v Value) { l.Range = Parsed(v, ParseRange) },
		// locator_prefix6: The IPv6 locator range, a /64 such as `fd0b::/64`. Setting it turns IPv6 on, and keys
		// that take a prefix or an exit then take either family. Default: off.
		"locator_prefix6": func(v Value) {
			if !v.Off() {
				l.Range6 = Parsed(v, ParseRange6)
			}
		},
		// control_socket: The socket by which commands reach the daemon. Its directory is created if necessary.
		// Default: `/run/asnfwd/control.sock`.
		"control_socket": func(v Value) {
			l.ControlSocket = l.path(v)
			if len(l.ControlSocket) > maxSocketPath {
				v.Failf("%s is longer than the %d bytes that a socket's path may have; choose a shorter one", Quote(l.ControlSocket), maxSocketPath)
			}
		},
		// state_dir: The directory for state that survives a restart, such as drains and pins. It is created when
		// it is first needed. Default: `/var/lib/asnfwd`.
		"state_dir": func(v Value) { l.StateDir = l.path(v) },
		// http: The address and port for metrics and health checks, such as `127.0.0.1:9179`. Default: off.
		"http": func(v Value) {
			if v.kind != empty && !v.Off() {
				l.HTTP = Parsed(v, ParseHostPort)
			}
		},
		// log_level: `debug`, `info`, `warn` or `error`. Default: `info`. Reloadable.
		"log_level": func(v Value) { l.LogLevel = v.Choice("debug", "info", "warn", "error") },
		// log_format: `text` or `json`. Default: `text`.
		"log_format": func(v Value) { l.LogFormat = v.Choice("text", "json") },
		// route_server: This section makes the daemon a route server, even if it is empty.
		"route_server": readLater,
		// box: This section makes the daemon a box.
		"box": readLater,
		// bgp: This section lists the BGP neighbors and sets the timers.
		"bgp": readLater,
	})
	if top.Has("box") {
		l.Box = l.readBox(top.At("box"))
	}
	if top.Has("route_server") {
		l.RouteServer = l.readRouteServer(top.At("route_server"))
	}
	if top.Has("bgp") {
		l.readBGP(top.At("bgp"))
	}
	l.checkIdentity(top)
	l.readFeatures(top)
	if len(l.Roles()) == 0 {
		top.Failf("there is nothing to run; add a box section, a route_server section or both")
	}
}

func (l loader) checkIdentity(top Value) {
	if l.RouteServer == nil && len(l.BGP.Neighbors) == 0 && (l.ASN == 0 || !l.RouterID.IsValid()) {
		// A box with no neighbor and no identity speaks no BGP.
		l.BGP.Listen = netip.AddrPort{}
		return
	}
	needs := top.At("route_server")
	if top.Has("bgp") {
		needs = top.At("bgp")
	}
	if l.ASN == 0 {
		needs.Failf("needs our AS number; add a top-level line such as \"asn: 65000\"")
	}
	if !l.RouterID.IsValid() {
		needs.Failf("needs a BGP identifier; add a top-level line such as \"router_id: 10.0.0.1\"")
	}
}

func (l loader) readBGP(section Value) {
	b := &l.BGP
	b.Listen = netip.AddrPortFrom(netip.IPv4Unspecified(), bgpPort)
	var neighbors []Value
	l.readOwn(section, Keys{
		// bgp.listen: The address and port to accept sessions on. With `"off"`, the daemon opens every session
		// itself, and can run beside another BGP daemon. Default: `0.0.0.0:179`.
		"listen": func(v Value) {
			b.Listen = netip.AddrPort{}
			if !v.Off() {
				b.Listen = Parsed(v, parseListen)
			}
		},
		// bgp.startup_wait: The longest time that a starting daemon waits for its feeds' complete tables. Default:
		// `60s`.
		"startup_wait": func(v Value) { b.StartupWait = v.Duration(0, time.Hour) },
		// bgp.restart_time: How long neighbors are asked to keep this daemon's routes while it restarts. It must
		// be longer than `startup_wait`, and at most 4095s. Default: `startup_wait` + 60s.
		"restart_time": func(v Value) { b.RestartTime = v.Duration(time.Second, maxRestartTime) },
		// bgp.stale_time: How long a box keeps its routes after it has lost its route servers. A route server asks
		// the same of routers that have long-lived graceful restart. Default: `10m`.
		"stale_time": func(v Value) { b.StaleTime = v.Duration(0, 30*day) },
		// bgp.neighbors: The list of neighbors. Connections from any other address are refused. Reloadable.
		"neighbors": func(v Value) { neighbors = v.Items() },
	})
	v := section.At("restart_time")
	if !section.Has("restart_time") {
		b.RestartTime = b.StartupWait + time.Minute
	} else if b.RestartTime <= b.StartupWait {
		v.Failf("%s would end before a restarted daemon speaks; make it longer than startup_wait, %s", Quote(v.text), b.StartupWait)
	}
	lines := map[netip.Addr]int{}
	for _, v := range neighbors {
		n := l.readNeighbor(v)
		at := v.At("address")
		if first, duplicate := lines[n.Address]; duplicate {
			at.Failf("duplicate neighbor %s, first on line %d; keep one entry, with a list of roles if it has two", n.Address, first)
		}
		lines[n.Address] = at.line
		b.Neighbors = append(b.Neighbors, n)
	}
}

func (l loader) path(v Value) string {
	p := v.Word()
	if p == "" {
		v.Failf("the path is empty; give one or remove the key")
	}
	if filepath.IsAbs(p) {
		return p
	}
	return filepath.Join(l.dir, p)
}

func (v Value) speakerASN() uint32 {
	asn := Parsed(v, ParseASN)
	if asn == 0 || asn == asTrans {
		v.Failf("%s is reserved; use the real AS number, from 1 to 4294967295", Quote(v.text))
	}
	return asn
}

func (v Value) routerID() netip.Addr {
	id := Parsed(v, ParseRouterID)
	if id.IsUnspecified() {
		v.Failf("0.0.0.0 cannot be a BGP identifier; use one of this machine's addresses")
	}
	return id
}

// needFamily refuses a prefix or an exit that would be ignored.
func (l loader) needFamily(v Value, a netip.Addr) {
	if a.Is6() && !l.IPv6() {
		v.Failf("%s is IPv6, which is off; add a top-level line such as \"locator_prefix6: %s\"", Quote(v.text), fib.DefaultRange6())
	}
}

func (l loader) prefix(v Value) netip.Prefix {
	p := Parsed(v, ParsePrefix)
	l.needFamily(v, p.Addr())
	return p
}

func (l loader) exit(v Value) netip.Addr {
	a := Parsed(v, ParseAddress)
	l.needFamily(v, a)
	return a
}

// prefixes reads a list of prefixes, leaving out repeats.
func (l loader) prefixes(v Value) []netip.Prefix {
	var out []netip.Prefix
	seen := map[netip.Prefix]bool{}
	for _, item := range v.Words() {
		p := l.prefix(item)
		if !seen[p] {
			seen[p] = true
			out = append(out, p)
		}
	}
	return out
}
