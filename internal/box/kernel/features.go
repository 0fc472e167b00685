package kernel

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// XDPFeatures is what a link's driver can do with XDP.
type XDPFeatures struct {
	// Redirects is set if the driver runs programs and can redirect to other links.
	Redirects bool
	// Transmits is set if it sends the packets that another link redirects to it.
	Transmits bool
	// MultiBuffer is set if it also sends packets that span several buffers.
	MultiBuffer bool
}

// From linux/netdev.h.
const (
	netdevGet         = 1
	netdevIfindex     = 1
	netdevXDPFeatures = 3

	xdpBasic      = 1 << 0
	xdpRedirect   = 1 << 1
	xdpTransmit   = 1 << 2
	xdpTransmitSG = 1 << 6
)

// ReadXDPFeatures asks a link's driver. Kernels before 6.3 cannot say, and
// give an error.
func ReadXDPFeatures(index int) (XDPFeatures, error) {
	family, err := askGeneric(unix.GENL_ID_CTRL, unix.CTRL_CMD_GETFAMILY, nl.NewRtAttr(unix.CTRL_ATTR_FAMILY_NAME, nl.ZeroTerminated("netdev")), unix.CTRL_ATTR_FAMILY_ID)
	if err != nil {
		return XDPFeatures{}, fmt.Errorf("finding the netdev netlink family: %w", err)
	}
	features, err := askGeneric(int(native.Uint16(family)), netdevGet, nl.NewRtAttr(netdevIfindex, nl.Uint32Attr(uint32(index))), netdevXDPFeatures)
	if err != nil {
		return XDPFeatures{}, fmt.Errorf("reading XDP features: %w", err)
	}
	bits := native.Uint64(features)
	return XDPFeatures{
		Redirects:   bits&xdpBasic != 0 && bits&xdpRedirect != 0,
		Transmits:   bits&xdpTransmit != 0,
		MultiBuffer: bits&xdpTransmitSG != 0,
	}, nil
}

// askGeneric returns one attribute of a generic netlink reply. It writes the request's
// header itself, because the library's version reads two bytes past the end of its struct.
func askGeneric(family int, command byte, about *nl.RtAttr, wanted uint16) ([]byte, error) {
	request := nl.NewNetlinkRequest(family, 0)
	request.AddRawData(append([]byte{command, 1, 0, 0}, about.Serialize()...))
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	for _, m := range replies {
		v := linux.Attribute(m[nl.SizeofGenlmsg:], wanted)
		if v != nil {
			return v, nil
		}
	}
	return nil, cmp.Or(err, error(unix.ENODATA))
}

// HasCapability reports whether the process holds a capability, such as
// unix.CAP_NET_ADMIN.
func HasCapability(capability int) bool {
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) != nil {
		return true // let the operation itself say
	}
	return sets[capability/32].Effective&(1<<(capability%32)) != 0
}

var capabilityNames = map[int]string{
	unix.CAP_NET_ADMIN: "CAP_NET_ADMIN", unix.CAP_NET_RAW: "CAP_NET_RAW", unix.CAP_BPF: "CAP_BPF", unix.CAP_PERFMON: "CAP_PERFMON",
}

// Lacking returns the names of the given capabilities that the process does not hold.
func Lacking(needed ...int) string {
	var names []string
	for _, c := range needed {
		if !HasCapability(c) {
			names = append(names, capabilityNames[c])
		}
	}
	return strings.Join(names, " and ")
}
