package kernel

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// TransitFilter names a packet filter that forwarded IPv4 would meet, or is
// empty. NAT does not count: Docker has some in every container, for its DNS.
func TransitFilter() string {
	request := nl.NewNetlinkRequest(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_GETCHAIN, unix.NLM_F_DUMP)
	request.AddData(&nl.Nfgenmsg{NfgenFamily: unix.NFPROTO_UNSPEC})
	// A kernel without nftables gives an error, and has no chains.
	chains, _ := whole(func() ([][]byte, error) { return request.Execute(unix.NETLINK_NETFILTER, 0) })
	for _, m := range chains {
		if chain := m[nl.SizeofNfgenmsg:]; filtersTransit(m[0], chain) {
			return fmt.Sprintf("the nftables chain %q of table %q", text(chain, unix.NFTA_CHAIN_NAME), text(chain, unix.NFTA_CHAIN_TABLE))
		}
	}
	tables, _ := os.ReadFile("/proc/net/ip_tables_names")
	for table := range strings.FieldsSeq(string(tables)) {
		if table != "nat" {
			return fmt.Sprintf("the table %q of legacy iptables", table)
		}
	}
	return ""
}

func filtersTransit(family byte, chain []byte) bool {
	const drop = 0
	// A base chain's uses are its rules.
	if text(chain, unix.NFTA_CHAIN_TYPE) != "filter" || word(chain, unix.NFTA_CHAIN_USE) == 0 && word(chain, unix.NFTA_CHAIN_POLICY) != drop {
		return false
	}
	switch hook := word(attribute(chain, unix.NFTA_CHAIN_HOOK), unix.NFTA_HOOK_HOOKNUM); family {
	case unix.NFPROTO_IPV4, unix.NFPROTO_INET:
		return hook != unix.NF_INET_LOCAL_IN && hook != unix.NF_INET_LOCAL_OUT
	default:
		return family == unix.NFPROTO_NETDEV
	}
}

func text(b []byte, kind uint16) string { return unix.ByteSliceToString(attribute(b, kind)) }

// word returns a number in netfilter's byte order, or 0 if it is absent.
func word(b []byte, kind uint16) uint32 {
	if v := attribute(b, kind); len(v) == 4 {
		return binary.BigEndian.Uint32(v)
	}
	return 0
}
