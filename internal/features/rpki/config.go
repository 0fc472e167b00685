package rpki

import (
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/config"
)

// rtrPort is that of RFC 8210, section 9.
const rtrPort = "323"

// settings is the rpki section. Without one it has no caches.
type settings struct {
	// Caches are host:port.
	Caches []string
	// Accept keeps invalid routes in use.
	Accept bool
}

func (s *settings) Keys(c *config.Config) config.Keys {
	return config.Keys{
		// rpki: This section turns origin validation on, on a route server. Default: off. Reloadable.
		"rpki": func(v config.Value) { s.read(c, v) },
	}
}

func (s *settings) read(c *config.Config, section config.Value) {
	if section.Off() {
		return
	}
	section.Section(config.Keys{
		// rpki.caches: The RTR servers, each as `HOST:PORT`. The port defaults to 323. Required. Reloadable.
		"caches": func(v config.Value) {
			for _, item := range v.Items() {
				for _, word := range item.Joined().Words() {
					cache := config.Parsed(word, parseCache)
					if !slices.Contains(s.Caches, cache) {
						s.Caches = append(s.Caches, cache)
					}
				}
			}
		},
		// rpki.invalid: `reject` keeps invalid routes out of use, and `accept` only reports them. Default:
		// `reject`. Reloadable.
		"invalid": func(v config.Value) { s.Accept = v.Choice("reject", "accept") == "accept" },
	})
	switch {
	case len(s.Caches) == 0:
		section.Failf("no cache is given; name a validator's RTR port, as in \"caches: [127.0.0.1:3323]\"")
	case c.RouteServer == nil:
		section.Failf("needs a route_server section; a box follows the choice of its route servers, so validate there")
	}
}

func parseCache(s string) (string, error) {
	host := strings.Trim(s, "[]")
	if !strings.Contains(s, ":") || isAddress(host) {
		s = net.JoinHostPort(host, rtrPort)
	}
	if strings.HasPrefix(s, ":") {
		s = "localhost" + s
	}
	return config.ParseHostPort(s)
}

func isAddress(s string) bool {
	_, err := netip.ParseAddr(s)
	return err == nil
}
