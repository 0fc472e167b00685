package sandbox

import (
	"errors"
	"net"
	"regexp"
	"strings"

	"github.com/vishvananda/netlink"
)

// IP runs lines of `ip` commands, in order. Starting a program is most of what
// that costs, so `ip` itself is given only those from the first that has no
// shortcut, or that fails and needs explaining.
func (s *Space) IP(lines ...string) error {
	if len(lines) == 0 {
		return nil
	}
	return s.Do(func() error {
		for i, line := range lines {
			if shortcut(line) != nil {
				return feed(strings.Join(lines[i:], "\n")+"\n", "ip", "-batch", "-")
			}
		}
		return nil
	})
}

var (
	linkUp    = regexp.MustCompile(`^link set (?:dev )?(\S+) up$`)
	enslave   = regexp.MustCompile(`^link set dev (\S+) master (\S+)$`)
	address   = regexp.MustCompile(`^address add dev (\S+) (\S+/\d+)$`)
	plainWay  = regexp.MustCompile(`^route add (\S+) via (\S+)$`)
	errUnread = errors.New("no shortcut")
)

// shortcut carries out the commands that most of a lab is built by.
func shortcut(line string) error {
	if m := linkUp.FindStringSubmatch(line); m != nil {
		return withLink(m[1], netlink.LinkSetUp)
	}
	if m := enslave.FindStringSubmatch(line); m != nil {
		return withLink(m[1], func(port netlink.Link) error {
			return withLink(m[2], func(master netlink.Link) error { return netlink.LinkSetMaster(port, master) })
		})
	}
	if m := address.FindStringSubmatch(line); m != nil {
		return withLink(m[1], func(link netlink.Link) error { return addAddress(link, m[2]) })
	}
	if m := plainWay.FindStringSubmatch(line); m != nil {
		return addRoute(m[1], net.ParseIP(m[2]))
	}
	return errUnread
}

func withLink(name string, f func(netlink.Link) error) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	return f(link)
}

func addAddress(link netlink.Link, text string) error {
	a, err := netlink.ParseAddr(text)
	if err != nil {
		return err
	}
	if a.IP.IsLoopback() { // which `ip` gives another scope
		return errUnread
	}
	a.Broadcast = net.IPv4zero // none, as with `ip`
	return netlink.AddrAdd(link, a)
}

func addRoute(to string, gateway net.IP) error {
	route := netlink.Route{Gw: gateway}
	if gateway == nil {
		return errUnread
	}
	if host := net.ParseIP(to); host != nil {
		route.Dst = netlink.NewIPNet(host)
	} else if to != "default" {
		var err error
		if route.Dst, err = netlink.ParseIPNet(to); err != nil {
			return err
		}
	}
	return netlink.RouteAdd(&route)
}
