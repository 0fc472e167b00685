package deploy

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/test/lab"
)

// Every neighbor key, with FRR at the other end of each session:
//
//	near (AS 65200) --- rs --- core --- far (AS 65300)
const everyNeighborKey = `
asn: 65000
router_id: 10.0.0.2
log_level: debug
http: ` + lab.HTTPAddress + `
bgp:
  neighbors:
    - address: 100.64.1.1
      asn: 65200
      role: feed
      passive: true
      password_file: near.key
      local_pref: 200
      max_prefixes: 3
      hold_time: 33
      next_hop: 100.64.1.9
      export: 198.19.0.0/16
      prepend: 2
      communities: [65000:7, 65000:1:2]
    - {address: 100.64.2.1, asn: 65300, role: feed, multihop: 5, port: 1179, next_hop: 10.0.0.9, exchange_locators: true}
    - {address: 10.0.0.1, asn: 65000, role: core, local_address: 10.0.0.3, password: core-sesame}
route_server:
  announce: 198.51.100.0/24
`

const (
	nearAddress, farAddress, coreAddress = "100.64.1.1", "100.64.2.1", "10.0.0.1"
	nearConfig                           = `route-map long permit 10
 set as-path prepend 64500 64501
router bgp 65200
 bgp router-id 100.64.1.1
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor 100.64.1.2 remote-as 65000
 neighbor 100.64.1.2 password near-sesame
 neighbor 100.64.1.2 timers connect 1
 address-family ipv4 unicast
  network 203.0.113.0/24 route-map long
  network 198.18.0.0/24`
	farConfig = `router bgp 65300
 bgp router-id 100.64.2.1
 no bgp ebgp-requires-policy
 no bgp network import-check
 neighbor 10.0.0.2 remote-as 65000
 neighbor 10.0.0.2 ebgp-multihop 5
 neighbor 10.0.0.2 passive
 address-family ipv4 unicast
  network 203.0.113.0/24
  network 11.0.255.20/32`
	// FRR's port is fixed, so far shows it to the network as 1179 alone.
	farPort = `table ip bgp { chain in {
		type nat hook prerouting priority dstnat
		tcp dport 179 drop
		tcp dport 1179 redirect to :179
	}; }`
)

type neighborLab struct {
	*lab.Lab
	rs              *lab.Daemon
	near, far, core *lab.FRR
	// toNear and toCore capture the route server's ports from its start.
	toNear, toCore *lab.Capture
}

func neighbor(t *testing.T, d *lab.Daemon, address string) control.Neighbor {
	t.Helper()
	for _, n := range status(t, d).Neighbors {
		if n.Address.String() == address {
			return n
		}
	}
	return control.Neighbor{}
}

func status(t *testing.T, d *lab.Daemon) control.Status {
	t.Helper()
	return parseStatus(t, d.Run("status", "--json"))
}

func (l neighborLab) waitSession(t *testing.T, address string, number uint64) {
	l.Wait(fmt.Sprintf("session %d with %s", number, address), func() error {
		n := neighbor(t, l.rs, address)
		return lab.Equal(fmt.Sprint(n.State, n.Sessions, n.Complete), fmt.Sprint("established", number, true))
	})
}

// waitShows waits until a command's output has every phrase.
func (l neighborLab) waitShows(router *lab.FRR, command string, phrases ...string) {
	l.Wait(router.Node.Name+": "+command, func() error { return has(router.Vtysh(command), phrases...) })
}

// waitNotified waits until a NOTIFICATION has ended FRR's session with us. It
// reads counters, because the next connection overwrites FRR's last reason.
func (l neighborLab) waitNotified(router *lab.FRR, us string) {
	l.Wait(router.Node.Name+" to be sent a NOTIFICATION", func() error {
		var sessions map[string]struct {
			ConnectionsDropped int
			MessageStats       struct{ NotificationsRecv int }
		}
		if err := json.Unmarshal([]byte(router.Vtysh("show bgp neighbor "+us+" json")), &sessions); err != nil {
			return err
		}
		return lab.Equal(sessions[us].ConnectionsDropped == 1 && sessions[us].MessageStats.NotificationsRecv > 0, true)
	})
}

func has(text string, phrases ...string) error {
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			return fmt.Errorf("no %q in:\n%s", phrase, text)
		}
	}
	return nil
}

// opens matches the first packet of a TCP connection from an address.
func opens(from string) func(lab.Frame) bool {
	return func(f lab.Frame) bool {
		const tcp, syn = 6, 2
		p := f.IP()
		return len(p) >= 40 && p[9] == tcp && p[33] == syn && netip.AddrFrom4([4]byte(p[12:])).String() == from
	}
}

// startNeighborLab waits for all three sessions, which shows that password,
// password_file, port and local_address work: FRR wants a password on two of
// them, and is passive on two.
func startNeighborLab(t *testing.T) neighborLab {
	l := neighborLab{Lab: lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("near eth0 100.64.1.1/24", "rs near 100.64.1.2/24"),
			lab.Cable("rs core 10.0.0.2/24 10.0.0.3/24", "core rs 10.0.0.1/24"),
			lab.Cable("core far 100.64.2.2/24", "far eth0 100.64.2.1/24"),
		},
		Routes: map[string][]string{"rs": {"100.64.2.0/24 via 10.0.0.1"}, "far": {"10.0.0.0/24 via 100.64.2.2"}, "core": {"100.64.1.0/24 via 10.0.0.2"}},
	})}
	l.toNear, l.toCore = l.Node("rs").Capture("near"), l.Node("rs").Capture("core")
	l.Node("far").NFT(farPort)
	l.near, l.far = l.Node("near").StartFRR(nearConfig), l.Node("far").StartFRR(farConfig)
	l.core = l.Node("core").StartFRR(`router bgp 65000
 no bgp network import-check
 neighbor 10.0.0.3 remote-as 65000
 neighbor 10.0.0.3 password core-sesame
 neighbor 10.0.0.3 passive
 address-family ipv4 unicast
  network 198.19.1.0/24
  network 10.9.0.0/16`)
	l.Node("rs").WriteFile("near.key", "near-sesame\n")
	l.rs = l.Node("rs").StartAsnfwd(everyNeighborKey)
	for _, address := range []string{nearAddress, farAddress, coreAddress} {
		l.waitSession(t, address, 1)
	}
	// FRR may send End-of-RIB before its own networks.
	l.Wait("every neighbor's two routes", func() error {
		return lab.Equal(neighbor(t, l.rs, nearAddress).Received+neighbor(t, l.rs, farAddress).Received+neighbor(t, l.rs, coreAddress).Received, 6)
	})
	return l
}

// These checks change nothing, so they share a lab and may run in any order.
func TestEveryNeighborKeyAgainstFRR(t *testing.T) {
	t.Parallel()
	l := startNeighborLab(t)
	l.Run("passive, multihop", func(t *testing.T) {
		if slices.ContainsFunc(l.toNear.Frames(), opens("100.64.1.2")) {
			t.Error("we opened a connection to a passive neighbor")
		}
		must(t, lab.Equal(l.toCore.Wait("our connection to far", opens("10.0.0.2")).IP()[8], 5))
	})
	l.Run("hold_time", func(*testing.T) { l.waitShows(l.near, "show bgp neighbor 100.64.1.2", "Hold time is 33") })
	l.Run("next_hop, prepend, communities, export", func(t *testing.T) {
		for _, prefix := range []string{"198.51.100.0/24", "198.19.1.0/24"} {
			l.waitShows(l.near, "show bgp ipv4 "+prefix, "  65000 65000 65000\n", "100.64.1.9 from 100.64.1.2", "Community: 65000:7", "Large Community: 65000:1:2")
		}
		l.Wait("near's kernel", func() error { return lab.Equal(len(l.Node("near").BGPRoutes()) >= 2, true) })
		must(t, lab.Equal(len(l.Node("near").BGPRoutes()), 2))
	})
	l.Run("local_pref beats a shorter path", func(t *testing.T) {
		must(t, lab.Equal(l.rs.Lookup("203.0.113.1"), lab.Lookup{Prefix: "203.0.113.0/24", Origin: 64501, Exit: nearAddress, Locator: "11.0.251.245"}))
	})
	l.Run("exchange_locators", func(*testing.T) {
		l.waitShows(l.far, "show bgp ipv4 11.0.251.245/32", "65000 65200")
		l.Node("core").WaitRoute("11.0.255.20/32", farAddress)
	})
	l.Run("routes", func(t *testing.T) {
		l.Node("near").WaitRoute("198.51.100.0/24", "100.64.1.9")
		must(t, lab.Equal(listed(t, l.rs, nearAddress), "198.18.0.0/24 by 100.64.1.1: 65200; 203.0.113.0/24 by 100.64.1.1: 65200 64500 64501"))
		must(t, lab.Equal(listed(t, l.rs, nearAddress, "--sent", "--within", "198.51.0.0/16"), "198.51.100.0/24 by 100.64.1.9: 65000 65000 65000"))
	})
}

func TestSessionsEndAndReturnAgainstFRR(t *testing.T) {
	t.Parallel()
	scenario := lab.Scenarios(t, startNeighborLab)
	scenario("max_prefixes", func(t *testing.T, l neighborLab) {
		more := "network 198.18.1.0/24\n%[1]snetwork 198.18.2.0/24"
		l.near.Configure("router bgp 65200", "address-family ipv4 unicast", fmt.Sprintf(more, ""))
		l.waitNotified(l.near, "100.64.1.2")
		must(t, has(neighbor(t, l.rs, nearAddress).LastError, "max_prefixes"))
		l.Wait("the other exit", func() error { return lab.Equal(l.rs.Lookup("203.0.113.1").Exit, farAddress) })
		l.near.Configure("router bgp 65200", "address-family ipv4 unicast", "no "+fmt.Sprintf(more, "no "))
		l.rs.Run("neighbor", "reset", nearAddress)
		l.Wait("the first exit", func() error { return lab.Equal(l.rs.Lookup("203.0.113.1").Exit, nearAddress) })
	})
	scenario("neighbor reset", func(t *testing.T, l neighborLab) {
		l.rs.Run("neighbor", "reset", farAddress)
		l.waitNotified(l.far, "10.0.0.2")
		l.waitSession(t, farAddress, 2)
		l.waitSession(t, coreAddress, 1)
		if _, err := l.rs.Try("neighbor", "reset", "10.9.9.9"); err == nil {
			t.Error("an unknown neighbor was reset")
		}
	})
	scenario("a wrong password gets no session, and no password is shown", func(t *testing.T, l neighborLab) {
		l.rs.Reload(strings.Replace(everyNeighborKey, "core-sesame", "wrong-sesame", 1))
		l.Wait("an attempt to fail", func() error { return has(neighbor(t, l.rs, coreAddress).LastError, "password") })
		must(t, lab.Equal(neighbor(t, l.rs, coreAddress).Sessions <= 1, true))
		l.rs.Reload(strings.Replace(everyNeighborKey, "password: core", "password core", 1))
		l.Wait("the reload to be refused", func() error { return lab.Equal(status(t, l.rs).FailedReloads, 1) })
		metrics := l.Node("rs").Run("curl", "--silent", "--fail", "--noproxy", "*", "http://"+lab.HTTPAddress+"/metrics")
		must(t, has(metrics, `asnfwd_neighbor_up{asn="65000",neighbor="10.0.0.1",role="core"} 0`))
		for _, shown := range []string{l.rs.Output(), l.rs.Run("status"), l.rs.Run("status", "--json"), metrics} {
			if strings.Contains(shown, "sesame") {
				t.Errorf("a password in:\n%s", shown)
			}
		}
	})
}

// listed returns what `asnfwd routes` says, in order.
func listed(t *testing.T, d *lab.Daemon, args ...string) string {
	var routes []control.Route
	must(t, json.Unmarshal([]byte(d.Run(append([]string{"routes", "--json"}, args...)...)), &routes))
	var lines []string
	for _, r := range routes {
		lines = append(lines, fmt.Sprintf("%v by %v: %s", r.Prefix, r.NextHop, r.Path))
	}
	slices.Sort(lines)
	return strings.Join(lines, "; ")
}
