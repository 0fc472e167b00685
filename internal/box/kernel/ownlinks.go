package kernel

import (
	"errors"
	"fmt"
	"hash/fnv"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The ends of the veth pair by which packets return to the kernel.
const (
	ReturnTx = "asnfwd-tx"
	ReturnRx = "asnfwd-rx"
)

// ReturnMAC is the address of ReturnRx. Since we set it, udev leaves it alone.
var ReturnMAC = net.HardwareAddr{0x02, 'a', 's', 'n', 'f', 1}

// ReturnSource is the source address of the frames that return from a port. It tells
// an nftables rule which port a frame came in by. Being a hash of the port's name, it
// stays the same whichever other ports there are.
func ReturnSource(port string) net.HardwareAddr {
	const locallyAdministered = 0x06
	hash := fnv.New64a()
	hash.Write([]byte(port))
	return append(net.HardwareAddr{locallyAdministered}, hash.Sum(nil)[3:]...)
}

// returnAddress is there because even loose reverse-path filtering rejects
// what arrives on a link without an address. Nothing announces 127/8.
var returnAddress = netip.MustParsePrefix("127.254.254.254/32")

const (
	// largestMTU keeps the kernel from fragmenting on our own links: only the
	// MTU of the port that a packet leaves by may count.
	largestMTU = 65535
	// queueLen is the packets that may wait in each TUN queue.
	queueLen = 2048

	addrGenModeNone = 1
)

// PrepareTUN readies a new TUN link to be routed to and returns its index.
func PrepareTUN(name string) (int, error) {
	link, err := netlink.LinkByName(name)
	if err == nil {
		err = errors.Join(netlink.LinkSetMTU(link, largestMTU), netlink.LinkSetTxQLen(link, queueLen))
	}
	if err == nil {
		// A TUN never pushes back, so a queueing discipline would only cost.
		_ = netlink.QdiscReplace(&netlink.GenericQdisc{
			QdiscType:  "noqueue",
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_ROOT},
		})
		err = raise(link)
	}
	if err != nil {
		return 0, fmt.Errorf("setting up %s: %w", name, err)
	}
	return link.Attrs().Index, nil
}

// PrepareReturn makes the return pair, or repairs one that is there, and
// returns the index of ReturnTx.
func PrepareReturn() (int, error) {
	index, err := prepareReturn()
	if err != nil {
		return 0, fmt.Errorf("setting up the veth pair %s and %s: %w", ReturnTx, ReturnRx, err)
	}
	return index, nil
}

func prepareReturn() (int, error) {
	pair := netlink.NewVeth(netlink.NewLinkAttrs())
	pair.Name, pair.PeerName, pair.PeerHardwareAddr, pair.MTU = ReturnTx, ReturnRx, ReturnMAC, largestMTU
	ends, err := ensurePair(pair)
	if err != nil {
		return 0, err
	}
	settings, err := readSettings()
	if err != nil {
		return 0, err
	}
	// The larger of a link's rp_filter and that of "all" applies, so only 2
	// overrides a strict one. 0 saves a route lookup for each packet.
	filter := uint32(0)
	if settings[netconfAll].rpFilter != 0 {
		filter = 2
	}
	tx, rx := ends[0], ends[1]
	return tx.Attrs().Index, errors.Join(
		netlink.AddrReplace(rx, &netlink.Addr{IPNet: ipNet(returnAddress), Scope: unix.RT_SCOPE_HOST}),
		// Our ICMP errors have a local source.
		setDevconf(rx.Attrs().Index, map[int]uint32{devconfForwarding: 1, devconfRPFilter: filter, devconfAcceptLocal: 1}),
		raise(rx), raise(tx))
}

// ensurePair makes a veth pair unless it is there, and returns its ends.
func ensurePair(pair *netlink.Veth) (ends [2]netlink.Link, err error) {
	if err := netlink.LinkAdd(pair); err != nil && !errors.Is(err, unix.EEXIST) {
		return ends, err
	}
	if ends[0], err = netlink.LinkByName(pair.Name); err == nil {
		ends[1], err = netlink.LinkByName(pair.PeerName)
	}
	return ends, err
}

// RemoveReturn deletes the return pair if it is there.
func RemoveReturn() error { return removePair(ReturnTx) }

func removePair(name string) error {
	link, err := netlink.LinkByName(name)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return nil
	} else if err == nil {
		err = netlink.LinkDel(link)
	}
	if err != nil {
		return fmt.Errorf("deleting %s: %w", name, err)
	}
	return nil
}

// Enable sets one of our links up again.
func Enable(index int) error { return netlink.LinkSetUp(byIndex(index)) }

func raise(link netlink.Link) error {
	// No link-local address, so no IPv6 route; this fails where IPv6 is off.
	_ = netlink.LinkSetIP6AddrGenMode(link, addrGenModeNone)
	return netlink.LinkSetUp(link)
}
