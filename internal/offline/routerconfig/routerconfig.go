// Package routerconfig writes a core router's side of its session with a route
// server, for FRR and BIRD. What it writes for several route servers can be
// loaded together.
package routerconfig

import (
	"cmp"
	"embed"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"text/template"
	"time"
	"unicode"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/config"
)

// Session is a session as the router sees it.
type Session struct {
	ASN, ServerASN uint32
	// Local is unset if the text is to suit any of several routers.
	Local, Server netip.Addr
	// Port is the route server's, and LocalPort the router's; 0 stands for 179.
	Port, LocalPort uint16
	// Passive is set if the route server does not listen.
	Passive  bool
	Password string
	// Multihop is the TTL of an eBGP session.
	Multihop uint8
	// Border is set for a router that is a feed too.
	Border     bool
	IPv4, IPv6 bool
	// Reserved is set for locators in 240.0.0.0/4.
	Reserved bool
	// StaleTime is how long to keep the locators of a lost route server.
	StaleTime time.Duration
	// Customers are the communities that mark a customer's route.
	Customers      []uint32
	LargeCustomers [][3]uint32
	Offload        Offload
	// Others are the core routers that this text does not suit.
	Others []netip.Addr
}

// Offload is set for a router that gets offload routes.
type Offload struct {
	// Box and Box6 are where its default routes lead. Each is unset if its family is
	// not offloaded.
	Box, Box6 netip.Addr
	// Collector is where the route server listens for flows, if it does.
	Collector netip.AddrPort
}

// On reports whether any family is offloaded.
func (o Offload) On() bool { return o.Box.IsValid() || o.Box6.IsValid() }

// Has reports whether one of Session.Families is offloaded.
func (o Offload) Has(family string) bool {
	return family == "ipv4" && o.Box.IsValid() || family == "ipv6" && o.Box6.IsValid()
}

// Adapter lets features add to a session.
type Adapter func(*config.Config, *Session)

// SessionOf works out the session of a route server's neighbor. Without one, it
// is the session of the first core router, for all that are like it. server
// overrides the route server's address.
func SessionOf(cfg *config.Config, neighbor, server netip.Addr, adapters ...Adapter) (Session, error) {
	if cfg.RouteServer == nil {
		return Session{}, errors.New("it has no route_server section; give the route server's configuration")
	}
	var sessions []Session
	var names []string
	for _, n := range cfg.BGP.Neighbors {
		if n.Core {
			session := sessionOf(cfg, n, server)
			for _, adapt := range adapters {
				adapt(cfg, &session)
			}
			sessions, names = append(sessions, session), append(names, n.Address.String())
		}
	}
	if len(sessions) == 0 {
		return Session{}, errors.New("no neighbor has the role core; add the router to bgp.neighbors first")
	}
	at := slices.IndexFunc(sessions, func(s Session) bool { return s.Local == neighbor || !neighbor.IsValid() && !s.Border })
	if at < 0 && neighbor.IsValid() {
		return Session{}, fmt.Errorf("%s is not a neighbor with the role core (found: %s)", neighbor, strings.Join(names, ", "))
	}
	s := sessions[max(at, 0)]
	if !neighbor.IsValid() {
		s = s.forAllLikeIt(sessions)
	}
	if s.Server.Is6() != sessions[max(at, 0)].Local.Is6() {
		return Session{}, errors.New("the route server's address is not known in the router's family; give it with --address")
	}
	return s, nil
}

func sessionOf(cfg *config.Config, n config.Neighbor, server netip.Addr) Session {
	listen := cfg.BGP.Listen.Addr()
	if listen.IsUnspecified() {
		listen = netip.Addr{}
	}
	families := n.Offered(wire.AllFamilies)
	s := Session{
		ASN: n.ASN, ServerASN: cfg.ASN, Local: n.Address, Server: cmp.Or(server, n.LocalAddress, listen, cfg.RouterID),
		Port: unusual(cfg.BGP.Listen.Port()), LocalPort: unusual(n.Port), Passive: !cfg.BGP.Listen.IsValid(),
		Password: n.Password, Border: n.Feed, IPv4: families.Has(wire.IPv4), IPv6: families.Has(wire.IPv6) && cfg.IPv6(),
		Reserved: cfg.Range.Prefix().Addr().As4()[0] >= 240, StaleTime: cfg.BGP.StaleTime,
		Customers: n.Customers, LargeCustomers: n.LargeCustomers,
	}
	if s.External() {
		// A one-hop session takes only next hops on its own link, and exits are not.
		s.Multihop = max(n.Multihop, 1)
	}
	return s
}

func unusual(port uint16) uint16 {
	const usual = 179
	if port == usual {
		return 0
	}
	return port
}

// forAllLikeIt leaves out the router's own address if that is all that sets it
// apart from some others. A border's text needs it.
func (s Session) forAllLikeIt(sessions []Session) Session {
	anonymous := func(s Session) string {
		s.Local = netip.Addr{}
		return fmt.Sprintf("%#v", s)
	}
	result := s
	for _, other := range sessions {
		switch {
		case other.Local == s.Local:
		case !s.Border && anonymous(other) == anonymous(s):
			result.Local = netip.Addr{}
		default:
			result.Others = append(result.Others, other.Local)
		}
	}
	return result
}

// External reports whether the session is eBGP.
func (s Session) External() bool { return s.ASN != s.ServerASN }

// Families returns the words that both routers have for the address families.
func (s Session) Families() (names []string) {
	if s.IPv4 {
		names = append(names, "ipv4")
	}
	if s.IPv6 {
		names = append(names, "ipv6")
	}
	return names
}

// Name is a BIRD symbol that no other route server's text has.
func (s Session) Name() string {
	return "asnfwd_" + strings.NewReplacer(".", "_", ":", "_").Replace(s.Server.String())
}

// Sequence is a number for a route-map entry that another route server's text is
// unlikely to have.
func (s Session) Sequence() int {
	a := s.Server.As16()
	return 1000 + (int(a[14])<<8|int(a[15]))%60000
}

// CustomerCommunities returns the numbers of each of Customers and LargeCustomers,
// joined by a separator.
func (s Session) CustomerCommunities(separator string) (communities struct{ Plain, Large []string }) {
	for _, c := range s.Customers {
		communities.Plain = append(communities.Plain, fmt.Sprintf("%d%s%d", c>>16, separator, c&0xffff))
	}
	for _, c := range s.LargeCustomers {
		communities.Large = append(communities.Large, fmt.Sprintf("%[2]d%[1]s%[3]d%[1]s%[4]d", separator, c[0], c[1], c[2]))
	}
	return communities
}

// StaleSeconds is StaleTime, within what both routers take.
func (s Session) StaleSeconds() int { return min(int(s.StaleTime.Seconds()), 1<<16-1) }

//go:embed *.tmpl
var templates embed.FS

// Routers are the names that Write takes.
var Routers = []string{"frr", "bird"}

// Write returns the configuration for one of Routers.
func (s Session) Write(router string) (string, error) { return s.fill(router, router+".tmpl", s) }

// fill fills in a template that has the session's password.
func (s Session) fill(router, file string, data any) (string, error) {
	// Neither router has a way to escape these in a password.
	forbidden := map[string]string{"frr": " ", "bird": `"`}[router]
	if strings.ContainsAny(s.Password, forbidden) || strings.ContainsFunc(s.Password, unicode.IsControl) {
		return "", fmt.Errorf("the password has a %q or a control character, which %s cannot be given; choose another", forbidden, router)
	}
	t, err := template.ParseFS(templates, file)
	if err != nil {
		return "", err
	}
	var text strings.Builder
	err = t.Execute(&text, data)
	return text.String(), err
}
