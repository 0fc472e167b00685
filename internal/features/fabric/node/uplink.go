package node

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/features/fabric/ether"
	"github.com/asnfwd/asnfwd/internal/linux"
)

// Uplink is a veth that the box's datapath uses as one more core port. To the box, the
// whole fabric looks like one router at the other end of the veth, labelerLink.
const (
	Uplink      = "asnfabric"
	labelerLink = "asnfabric-out"
)

const (
	// routeProtocol marks our routes, which the box reads as an IGP's.
	routeProtocol = 253
	// With these metrics, connected and static routes win over ours. In IPv4 ours win
	// over an IGP's.
	metric4, metric6 = 10, 1025
	addrGenModeNone  = 1
	// checkedRoutes is how many routes one survey verifies.
	checkedRoutes = 200
)

var (
	uplinkMAC = ether.MAC{0x02, 'a', 's', 'n', 'f', 2}
	// gatewayMAC differs from labelerLink's address, so the kernel ignores the frames
	// that the portable path reads there.
	gatewayMAC = ether.MAC{0x02, 'a', 's', 'n', 'f', 3}
	// gateway4 is the dummy address of RFC 7600.
	gateway4, gateway6 = net.IP{192, 0, 0, 8}, net.ParseIP("fe80::a5f")
)

// uplink is the veth pair, and the kernel's routes into it.
type uplink struct {
	near, far netlink.Link
	// routes has the MTU of each.
	routes map[netip.Prefix]int
	// inherited is set if an earlier process left the pair.
	inherited bool
}

func openUplink() (*uplink, error) {
	pair := netlink.NewVeth(netlink.NewLinkAttrs())
	// Each route has the MTU of its path, so the link's is no limit.
	pair.Name, pair.PeerName, pair.HardwareAddr, pair.MTU = Uplink, labelerLink, uplinkMAC[:], 0xffff
	err := netlink.LinkAdd(pair)
	u := &uplink{routes: map[netip.Prefix]int{}, inherited: errors.Is(err, unix.EEXIST)}
	if err == nil || u.inherited {
		if err = u.repair(); err != nil && !u.inherited {
			err = errors.Join(err, RemoveUplink())
		}
	}
	if err == nil && u.inherited {
		err = u.readRoutes()
	}
	if err != nil {
		return nil, fmt.Errorf("box: setting up the veth pair %s and %s, which takes CAP_NET_ADMIN: %w", Uplink, labelerLink, err)
	}
	return u, nil
}

// repair brings the pair up if necessary, and restores some routes if they are
// missing. Go's random map order picks different routes each time.
func (u *uplink) repair() error {
	err, checked := u.bringUp(), 0
	for p, mtu := range u.routes {
		checked++
		if err != nil || checked > checkedRoutes {
			break
		}
		_ = netlink.RouteAdd(u.route(p, mtu)) // It is nearly always there.
	}
	return err
}

func (u *uplink) bringUp() error {
	near, errNear := netlink.LinkByName(Uplink)
	far, errFar := netlink.LinkByName(labelerLink)
	if u.near != nil && (errNear != nil || near.Attrs().Index != u.near.Attrs().Index) {
		return fmt.Errorf("the link %s was deleted; restart the box", Uplink)
	} else if err := cmp.Or(errNear, errFar); err != nil {
		return err
	}
	known := u.near != nil
	u.near, u.far = near, far
	if known && near.Attrs().Flags&far.Attrs().Flags&net.FlagUp != 0 {
		return nil
	}
	// No driver could find the headers behind a label, to checksum or segment.
	err := linux.DisableTxOffloads(Uplink)
	for _, link := range []netlink.Link{near, far} {
		_ = netlink.LinkSetIP6AddrGenMode(link, addrGenModeNone) // This fails where IPv6 is off.
		if link.Attrs().RawFlags&unix.IFF_NOARP == 0 {
			err = cmp.Or(err, netlink.LinkSetARPOff(link))
		}
		err = cmp.Or(err, netlink.LinkSetUp(link))
	}
	neighbor := func(address net.IP) error {
		return netlink.NeighSet(&netlink.Neigh{LinkIndex: near.Attrs().Index, IP: address, HardwareAddr: gatewayMAC[:], State: netlink.NUD_PERMANENT})
	}
	_ = neighbor(gateway6) // So does this.
	return cmp.Or(err, neighbor(gateway4))
}

func (u *uplink) readRoutes() error {
	return kernel.RoutesOver(u.near.Attrs().Index, routeProtocol, func(to netip.Prefix, mtu int) { u.routes[to] = mtu })
}

func (u *uplink) route(p netip.Prefix, mtu int) *netlink.Route {
	r := &netlink.Route{
		Dst:       &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())},
		LinkIndex: u.near.Attrs().Index, Protocol: routeProtocol, Gw: gateway6, Priority: metric6,
		// An XDP program's route lookup sees only an MTU that is locked.
		MTU: mtu, MTULock: mtu != 0,
	}
	if p.Addr().Is4() {
		r.Gw, r.Priority, r.Flags = gateway4, metric4, unix.RTNH_F_ONLINK
	}
	return r
}

// setRoutes adds and changes routes. Unless partial, it also removes the others.
func (u *uplink) setRoutes(mtus map[netip.Prefix]int, partial bool) (first error) {
	for p, mtu := range mtus {
		if u.routes[p] == mtu {
			continue
		}
		if err := netlink.RouteReplace(u.route(p, mtu)); err != nil {
			first = fmt.Errorf("%s: %w", p, err)
		} else {
			u.routes[p] = mtu
		}
	}
	for p := range u.routes {
		if _, stays := mtus[p]; stays || partial {
			continue
		}
		delete(u.routes, p)
		if err := netlink.RouteDel(u.route(p, 0)); err != nil && !errors.Is(err, unix.ESRCH) {
			first = fmt.Errorf("%s: %w", p, err)
		}
	}
	return first
}

// RemoveUplink deletes the pair if it is there, and with it the routes and the program.
func RemoveUplink() error {
	link, err := netlink.LinkByName(Uplink)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return nil
	} else if err == nil {
		err = netlink.LinkDel(link)
	}
	if err != nil {
		return fmt.Errorf("deleting %s: %w", Uplink, err)
	}
	return nil
}
