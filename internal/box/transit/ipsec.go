package transit

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func surveyIPsec(ipv6 bool, local func(netip.Addr) bool) (s Setup) {
	policies, err := netlink.XfrmPolicyList(netlink.FAMILY_ALL)
	// The first error comes from a kernel without IPsec.
	if err != nil && !errors.Is(err, unix.EPROTONOSUPPORT) && !errors.Is(err, netlink.ErrDumpInterrupted) {
		s.Unreadable = fmt.Errorf("listing IPsec policies: %w", err)
	}
	for _, p := range policies {
		source, destination := prefixOf(p.Src), prefixOf(p.Dst)
		switch {
		case p.Dir != netlink.XFRM_DIR_OUT && p.Dir != netlink.XFRM_DIR_FWD:
		case p.Ifid != 0: // It applies only to what is routed into an xfrm interface.
		case source.Addr().Is6() && !ipv6:
		case source.IsSingleIP() && local(source.Addr()):
		case destination.IsSingleIP() && local(destination.Addr()):
		default:
			s.IPsec = fmt.Sprintf("the IPsec policy from %v to %v", source, destination)
			s.addJobs(s.IPsec)
			return s
		}
	}
	return s
}

func prefixOf(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	}
	address, _ := netip.AddrFromSlice(n.IP)
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(address.Unmap(), bits)
}
