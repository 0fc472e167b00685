package kernel

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// Link is the state of one interface.
type Link struct {
	Name  string
	Index int
	// Kind is "device" for a physical interface, else its type: veth, vlan.
	Kind string
	MTU  int
	// Enabled is the administrative state. Up also needs a carrier.
	Enabled, Up bool
	// MAC is nil on anything but Ethernet.
	MAC net.HardwareAddr
	ARP bool
	// Master is the bridge, bond or VRF that the link is part of. Parent is the link in
	// this namespace that it is stacked on. Either may be 0.
	Master, Parent int
	// InVRF is set for a VRF and its links, whose addresses and routes are separate from
	// the main table's.
	InVRF bool
	// Standby is set for a member of a bond that ignores what it receives.
	Standby    bool
	Addresses  []netip.Prefix
	Broadcasts []netip.Addr
	Forwarding bool
	// Addresses6 includes the link-local ones.
	Addresses6 []netip.Prefix
	// ProxyARP is proxy_arp, set for the link or for all.
	ProxyARP bool
	// StrictSource is rp_filter=1 and LooseSource rp_filter=2, set for the link or for all.
	StrictSource, LooseSource bool
	// Program is the ID of its XDP program, or 0.
	Program uint32
	// Dropped counts the packets that the link could not send.
	Dropped uint64
}

// Links returns every interface, in order of index.
func Links() ([]Link, error) {
	list, err := linux.Consistent(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("listing interfaces: %w", err)
	}
	addresses, err := linux.Consistent(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, unix.AF_UNSPEC) })
	if err != nil {
		return nil, fmt.Errorf("listing addresses: %w", err)
	}
	settings, err := readSettings()
	if err != nil {
		return nil, fmt.Errorf("reading the interfaces' IPv4 settings: %w", err)
	}
	links := make([]Link, len(list))
	byIndex := make(map[int]*Link, len(list))
	for i, l := range list {
		links[i] = newLink(l)
		link := &links[i]
		byIndex[link.Index] = link
		link.Forwarding = settings[link.Index].forwarding != 0
		link.StrictSource = max(settings[link.Index].rpFilter, settings[netconfAll].rpFilter) == 1
		link.LooseSource = max(settings[link.Index].rpFilter, settings[netconfAll].rpFilter) > 1
		link.ProxyARP = max(settings[link.Index].proxyARP, settings[netconfAll].proxyARP) != 0
	}
	for _, a := range addresses {
		link := byIndex[a.LinkIndex]
		if link == nil || len(a.IP) == 0 {
			continue
		}
		bits, _ := a.Mask.Size()
		p := netip.PrefixFrom(address(a.IP), bits)
		if len(a.Mask) == net.IPv6len {
			link.Addresses6 = append(link.Addresses6, netip.PrefixFrom(netip.AddrFrom16(p.Addr().As16()), bits))
			continue
		}
		link.Addresses = append(link.Addresses, p)
		if bits < 31 {
			link.Broadcasts = append(link.Broadcasts, lastAddress(p))
		}
		b := address(a.Broadcast)
		if b.IsValid() && !b.IsUnspecified() && b != lastAddress(p) {
			link.Broadcasts = append(link.Broadcasts, b)
		}
	}
	return links, nil
}

func newLink(l netlink.Link) Link {
	a := l.Attrs()
	link := Link{
		Name: a.Name, Index: a.Index, Kind: l.Type(), MTU: a.MTU, Master: a.MasterIndex,
		Enabled: a.RawFlags&unix.IFF_UP != 0,
		Up:      a.RawFlags&unix.IFF_LOWER_UP != 0,
	}
	if a.EncapType == "ether" {
		link.MAC, link.ARP = a.HardwareAddr, a.RawFlags&unix.IFF_NOARP == 0
	}
	if a.NetNsID < 0 && link.Kind != "veth" {
		link.Parent = a.ParentIndex
	}
	link.InVRF = link.Kind == "vrf"
	switch member := a.Slave.(type) {
	case *netlink.VrfSlave:
		link.InVRF = true
	case *netlink.BondSlave:
		link.Standby = member.State == netlink.BondStateBackup
	}
	if a.Xdp != nil {
		link.Program = a.Xdp.ProgId
	}
	if a.Statistics != nil {
		link.Dropped = a.Statistics.TxDropped
	}
	return link
}

func lastAddress(p netip.Prefix) netip.Addr {
	b := p.Addr().As4()
	for i, m := range net.CIDRMask(p.Bits(), 32) {
		b[i] |= ^m
	}
	return netip.AddrFrom4(b)
}

// From linux/netconf.h and linux/ip.h.
const (
	netconfIfindex    = 1
	netconfForwarding = 2
	netconfRPFilter   = 3
	netconfProxyARP   = 5
	netconfAll        = -1

	devconfForwarding  = 1
	devconfRPFilter    = 8
	devconfAcceptLocal = 23
)

type setting struct{ forwarding, rpFilter, proxyARP uint32 }

func readSettings() (map[int]setting, error) {
	settings := map[int]setting{}
	return settings, linux.Dump(unix.RTM_GETNETCONF, []byte{unix.AF_INET, 0, 0, 0}, func(m []byte) {
		var index int
		var one setting
		for kind, v := range linux.Attributes(m[4:]) {
			switch kind {
			case netconfIfindex:
				index = int(int32(native.Uint32(v)))
			case netconfForwarding:
				one.forwarding = native.Uint32(v)
			case netconfRPFilter:
				one.rpFilter = native.Uint32(v)
			case netconfProxyARP:
				one.proxyARP = native.Uint32(v)
			}
		}
		settings[index] = one
	})
}

// AnswersForOthers reports whether the link may answer ARP for addresses that
// are not the machine's. Netlink does not announce proxy_arp_pvlan.
func (l *Link) AnswersForOthers() bool {
	set := func(name string) bool {
		value, err := os.ReadFile("/proc/sys/net/ipv4/conf/" + name + "/proxy_arp_pvlan")
		return err == nil && string(value) != "0\n"
	}
	return l.ProxyARP || set(l.Name) || set("all")
}

// Setting6 returns net.ipv6.conf.LINK.KEY, where the link may be all or default. It is ""
// if the link or the kernel has no IPv6. It reads /proc/sys, because netlink reports few
// of these settings.
func Setting6(link, key string) string {
	value, _ := os.ReadFile("/proc/sys/net/ipv6/conf/" + link + "/" + key)
	return strings.TrimSpace(string(value))
}

// setDevconf does what writing to /proc/sys/net/ipv4/conf/LINK would.
func setDevconf(index int, values map[int]uint32) error {
	request := nl.NewNetlinkRequest(unix.RTM_SETLINK, unix.NLM_F_ACK)
	message := nl.NewIfInfomsg(unix.AF_UNSPEC)
	message.Index = int32(index)
	request.AddData(message)
	spec := nl.NewRtAttr(unix.IFLA_AF_SPEC, nil)
	conf := spec.AddRtAttr(unix.AF_INET, nil).AddRtAttr(unix.IFLA_INET_CONF, nil)
	for key, value := range values {
		conf.AddRtAttr(key, nl.Uint32Attr(value))
	}
	request.AddData(spec)
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

// byIndex names a link to the netlink library.
func byIndex(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}
