package transit

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// ownTables starts the name of every nftables table that a box makes.
const ownTables = "asnfwd_"

// lastSurvey saves reading a large ruleset again while its generation is the same.
var lastSurvey struct {
	sync.Mutex
	key   surveyKey
	setup Setup
}

type surveyKey struct {
	namespace  uint64
	generation uint32
	ipv6       bool
}

func surveyNFTables(ipv6 bool) Setup {
	s, err := readNFTables(ipv6)
	// These two come from a kernel without nfnetlink and one without nftables.
	if err != nil && !errors.Is(err, unix.EPROTONOSUPPORT) && !errors.Is(err, unix.EINVAL) {
		s.Unreadable = fmt.Errorf("reading the nftables ruleset: %w", err)
	}
	return s
}

func readNFTables(ipv6 bool) (Setup, error) {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return Setup{}, err
	}
	defer conn.Close()
	lastSurvey.Lock()
	defer lastSurvey.Unlock()
	var namespace unix.Stat_t
	_ = unix.Stat("/proc/thread-self/ns/net", &namespace) // A daemon stays in one namespace.
	r := &ruleset{conn: conn, ipv6: ipv6}
	// A reading that a change interrupted is repeated, so that a ruleset which is
	// being replaced never looks empty. Past some tries the last whole one stands.
	for range 5 {
		key := surveyKey{namespace.Ino, r.generation(), ipv6}
		if r.err != nil || key == lastSurvey.key {
			break
		}
		s := r.survey()
		if r.generation() == key.generation && r.err == nil {
			lastSurvey.key, lastSurvey.setup = key, s
			break
		}
		r.err = nil
	}
	if r.err != nil {
		return Setup{}, r.err
	}
	return lastSurvey.setup, nil
}

// ruleset reads nftables. It keeps the first error.
type ruleset struct {
	conn *netlink.Conn
	ipv6 bool
	err  error
}

// object is a table's chain, rule, set or flowtable.
type object struct {
	family byte
	attributes
}

// table returns the name of the object's table, which is attribute 1 of every kind.
func (o object) table() string { return o.text(1) }

func (r *ruleset) ask(kind uint16, flags netlink.HeaderFlags, family byte, about ...netlink.Attribute) (found []object) {
	const header = 4                            // struct nfgenmsg
	body, _ := netlink.MarshalAttributes(about) // fails only for an attribute of 64 KiB
	replies, err := r.conn.Execute(netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(unix.NFNL_SUBSYS_NFTABLES<<8 | kind), Flags: netlink.Request | flags},
		Data:   append([]byte{family, unix.NFNETLINK_V0, 0, 0}, body...),
	})
	r.err = cmp.Or(r.err, err)
	for _, m := range replies {
		if len(m.Data) >= header {
			found = append(found, object{m.Data[0], parse(m.Data[header:])})
		}
	}
	return found
}

func (r *ruleset) generation() uint32 {
	for _, o := range r.ask(unix.NFT_MSG_GETGEN, 0, unix.NFPROTO_UNSPEC) {
		return o.number(unix.NFTA_GEN_ID)
	}
	return 0
}

// list returns the operator's objects of one kind, in the families that matter.
func (r *ruleset) list(kind uint16) (found []object) {
	for _, o := range r.ask(kind, netlink.Dump, unix.NFPROTO_UNSPEC) {
		switch {
		case strings.HasPrefix(o.table(), ownTables):
		case o.family == unix.NFPROTO_IPV4, o.family == unix.NFPROTO_INET, o.family == unix.NFPROTO_NETDEV, o.family == unix.NFPROTO_IPV6 && r.ipv6:
			found = append(found, o)
		}
	}
	return found
}

type chainKey struct {
	family      byte
	table, name string
}

func (k chainKey) String() string {
	return fmt.Sprintf("the nftables chain %q of table %q", k.name, k.table)
}

// chain describes a base chain.
type chain struct{ transit, nat bool }

func (r *ruleset) survey() (s Setup) {
	const drop = 0
	var filter string
	chains := map[chainKey]chain{}
	for _, o := range r.list(unix.NFT_MSG_GETCHAIN) {
		if o.get(unix.NFTA_CHAIN_HOOK) == nil {
			continue
		}
		key, hook := chainKey{o.family, o.table(), o.text(unix.NFTA_CHAIN_NAME)}, o.nested(unix.NFTA_CHAIN_HOOK).number(unix.NFTA_HOOK_HOOKNUM)
		c := chain{
			transit: o.family == unix.NFPROTO_NETDEV || hook != unix.NF_INET_LOCAL_IN && hook != unix.NF_INET_LOCAL_OUT,
			nat:     o.text(unix.NFTA_CHAIN_TYPE) == "nat",
		}
		chains[key] = c
		if c.transit && o.number(unix.NFTA_CHAIN_POLICY) == drop {
			filter = cmp.Or(filter, key.String())
		}
	}
	for _, o := range r.list(unix.NFT_MSG_GETRULE) {
		key := chainKey{o.family, o.table(), o.text(unix.NFTA_RULE_CHAIN)}
		c, base := chains[key]
		rule := readRule(o.nested(unix.NFTA_RULE_EXPRESSIONS))
		s.tracks, s.Rewrites = s.tracks || rule.tracks, s.Rewrites || rule.rewrites
		switch {
		case !c.transit:
		case !c.nat && filter == "":
			filter = key.String()
		// Docker puts a NAT rule for its DNS at 127.0.0.11 into every container.
		case c.nat && s.NAT == "" && !rule.loopbackOnly:
			s.NAT = key.String()
		}
		if rule.namesOwnLink && (c.transit || !base) {
			s.TwoPasses = key.String()
		}
		if rule.looksUpSource && (c.transit || !base) {
			s.SourceLookup = key.String()
		}
		if rule.flowtable != "" {
			s.Flowtable = fmt.Sprintf("the nftables flowtable %q of table %q", rule.flowtable, key.table)
		}
	}
	s.TwoPasses = cmp.Or(s.TwoPasses, r.setWithOwnLink())
	s.addJobs(filter, s.NAT)
	return s
}

// rule is what matters of one rule.
type rule struct {
	tracks, rewrites, namesOwnLink, loopbackOnly, looksUpSource bool
	flowtable                                                   string
}

func readRule(expressions attributes) (r rule) {
	const source, destination, loopback, flowtableName = 12, 16, 127, 1
	loadedAddress := false
	for _, a := range expressions {
		expression := parse(a.Data)
		e, comparesAddress := expression.nested(unix.NFTA_EXPR_DATA), loadedAddress
		loadedAddress = false
		switch expression.text(unix.NFTA_EXPR_NAME) {
		case "ct", "connlimit":
			r.tracks = true
		case "match":
			r.tracks = r.tracks || e.text(unix.NFTA_MATCH_NAME) == "conntrack" || e.text(unix.NFTA_MATCH_NAME) == "state"
			r.looksUpSource = r.looksUpSource || e.text(unix.NFTA_MATCH_NAME) == "rpfilter"
		case "fib":
			ofSource := e.number(unix.NFTA_FIB_FLAGS)&unix.NFTA_FIB_F_SADDR != 0
			r.looksUpSource = r.looksUpSource || ofSource && e.number(unix.NFTA_FIB_RESULT) != unix.NFT_FIB_RESULT_ADDRTYPE
		case "target":
			r.rewrites = r.rewrites || e.text(unix.NFTA_TARGET_NAME) == "DNPT"
		case "flow_offload":
			r.flowtable = e.text(flowtableName)
		case "payload":
			inHeader, offset := e.number(unix.NFTA_PAYLOAD_BASE) == unix.NFT_PAYLOAD_NETWORK_HEADER, e.number(unix.NFTA_PAYLOAD_OFFSET)
			if e.get(unix.NFTA_PAYLOAD_SREG) != nil {
				r.rewrites = r.rewrites || inHeader && offset >= destination
			} else {
				loadedAddress = inHeader && (offset == source || offset == destination) && e.number(unix.NFTA_PAYLOAD_LEN) <= 4
			}
		case "cmp":
			value := e.nested(unix.NFTA_CMP_DATA).get(unix.NFTA_DATA_VALUE)
			r.namesOwnLink = r.namesOwnLink || ownLink.Match(value)
			r.loopbackOnly = r.loopbackOnly || comparesAddress && e.number(unix.NFTA_CMP_OP) == unix.NFT_CMP_EQ && bytes.HasPrefix(value, []byte{loopback})
		}
	}
	return r
}

// setWithOwnLink names a set or map that holds the name of one of the box's links.
func (r *ruleset) setWithOwnLink() string {
	// nft packs the types of a concatenation into 6 bits each.
	const typeBits, interfaceName = 6, 41
	for _, set := range r.list(unix.NFT_MSG_GETSET) {
		types := set.number(unix.NFTA_SET_KEY_TYPE)
		for types != 0 && types%(1<<typeBits) != interfaceName {
			types >>= typeBits
		}
		if types == 0 {
			continue
		}
		parts := r.ask(unix.NFT_MSG_GETSETELEM, netlink.Dump, set.family,
			netlink.Attribute{Type: unix.NFTA_SET_ELEM_LIST_TABLE, Data: set.get(unix.NFTA_SET_TABLE)},
			netlink.Attribute{Type: unix.NFTA_SET_ELEM_LIST_SET, Data: set.get(unix.NFTA_SET_NAME)})
		for _, part := range parts {
			if ownLink.Match(part.get(unix.NFTA_SET_ELEM_LIST_ELEMENTS)) {
				return fmt.Sprintf("a set of the nftables table %q", set.table())
			}
		}
	}
	return ""
}

// attributes are netlink attributes in netfilter's byte order. One that is absent
// reads as its zero value.
type attributes []netlink.Attribute

func parse(b []byte) attributes {
	all, _ := netlink.UnmarshalAttributes(b) // The kernel's are well formed.
	return all
}

func (all attributes) get(kind uint16) []byte {
	for _, a := range all {
		if a.Type&^unix.NLA_F_NESTED == kind {
			return a.Data
		}
	}
	return nil
}

func (all attributes) nested(kind uint16) attributes { return parse(all.get(kind)) }
func (all attributes) text(kind uint16) string       { return unix.ByteSliceToString(all.get(kind)) }

func (all attributes) number(kind uint16) uint32 {
	v := all.get(kind)
	if len(v) != 4 {
		return 0
	}
	return binary.BigEndian.Uint32(v)
}
