package kernel

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// TransitFilter names a packet filter that forwarded IPv4, or with ipv6 either
// family, would meet, or is empty. NAT does not count: Docker has some in every
// container, for its DNS. An error means that there may be one.
func TransitFilter(ipv6 bool) (string, error) {
	chain, failed := transitChain(ipv6)
	if chain != "" {
		return chain, nil
	}
	table, err := legacyTable("ip_tables_names")
	if table == "" && err == nil && ipv6 {
		table, err = legacyTable("ip6_tables_names")
	}
	if table != "" {
		return table, nil
	}
	return "", cmp.Or(failed, err)
}

func transitChain(ipv6 bool) (string, error) {
	request := nl.NewNetlinkRequest(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_GETCHAIN, unix.NLM_F_DUMP)
	request.AddData(&nl.Nfgenmsg{NfgenFamily: unix.NFPROTO_UNSPEC})
	chains, err := linux.Consistent(func() ([][]byte, error) { return request.Execute(unix.NETLINK_NETFILTER, 0) })
	// These two come from a kernel without nfnetlink and one without nftables.
	if err != nil && !errors.Is(err, unix.EPROTONOSUPPORT) && !errors.Is(err, unix.EINVAL) {
		return "", fmt.Errorf("listing the chains of nftables: %w", err)
	}
	for _, m := range chains {
		if chain := m[nl.SizeofNfgenmsg:]; (ipv6 || m[0] != unix.NFPROTO_IPV6) && filtersTransit(m[0], chain) {
			return fmt.Sprintf("the nftables chain %q of table %q", text(chain, unix.NFTA_CHAIN_NAME), text(chain, unix.NFTA_CHAIN_TABLE)), nil
		}
	}
	return "", nil
}

// legacyTable reads a list that only user and group root may read. Asking for a
// table by name would need no such right, but creates the table.
func legacyTable(list string) (string, error) {
	tables, err := os.ReadFile("/proc/net/" + list)
	if errors.Is(err, fs.ErrNotExist) {
		// The module is not loaded, unless all of /proc/net is hidden.
		_, err = os.Stat("/proc/net/dev")
	}
	if err != nil {
		return "", fmt.Errorf("listing the tables of legacy iptables: %w", err)
	}
	for table := range strings.FieldsSeq(string(tables)) {
		if table != "nat" {
			return fmt.Sprintf("the table %q of legacy iptables", table), nil
		}
	}
	return "", nil
}

func filtersTransit(family byte, chain []byte) bool {
	const drop = 0
	// A base chain's uses are its rules.
	if text(chain, unix.NFTA_CHAIN_TYPE) != "filter" || word(chain, unix.NFTA_CHAIN_USE) == 0 && word(chain, unix.NFTA_CHAIN_POLICY) != drop {
		return false
	}
	switch hook := word(linux.Attribute(chain, unix.NFTA_CHAIN_HOOK), unix.NFTA_HOOK_HOOKNUM); family {
	case unix.NFPROTO_IPV4, unix.NFPROTO_IPV6, unix.NFPROTO_INET:
		return hook != unix.NF_INET_LOCAL_IN && hook != unix.NF_INET_LOCAL_OUT
	default:
		return family == unix.NFPROTO_NETDEV
	}
}

func text(b []byte, kind uint16) string { return unix.ByteSliceToString(linux.Attribute(b, kind)) }

// word returns a number in netfilter's byte order, or 0 if it is absent.
func word(b []byte, kind uint16) uint32 {
	if v := linux.Attribute(b, kind); len(v) == 4 {
		return binary.BigEndian.Uint32(v)
	}
	return 0
}
