package kernel

import (
	"fmt"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// TrafficControl is what the operator has set up on one link with tc or tcx.
type TrafficControl struct {
	// Qdisc is the kind of an egress qdisc that somebody added, or "" if the
	// link has only those that the kernel gave it.
	Qdisc string
	// Ingress and Egress list tcx programs and filters, without the box's own.
	Ingress, Egress []Filter
	// TCX reports whether the kernel has tcx.
	TCX bool
}

// Filter is a tc filter or a tcx program.
type Filter struct {
	// Name reads like "the u32 filter of priority 5".
	Name    string
	Verdict Verdict
	// MatchesAll is set if it is known to match every packet of its protocol.
	MatchesAll bool
	// AfterOurs is set if its priority puts it behind the box's filter.
	AfterOurs bool
}

// Verdict says whether a filter lets a later one see the packets that it matches.
type Verdict uint8

// The verdicts.
const (
	// Continues means that every packet that is not dropped or diverted meets the next
	// filter.
	Continues Verdict = iota
	// Accepts means that packets skip all later filters and go on to routing.
	Accepts
	// ProgramDecides means that a BPF program may do either.
	ProgramDecides
)

// The fields of struct tcmsg, and the attribute that names a filter's chain.
const (
	tcmIndex, tcmHandle, tcmParent, tcmInfo = 4, 8, 12, 16
	tcaChain                                = 11
)

// ReadTrafficControl returns the set-up of some links, by interface index.
func ReadTrafficControl(indexes []int) (map[int]TrafficControl, error) {
	s, err := linux.OpenNetlink()
	if err != nil {
		return nil, err
	}
	defer s.Close()
	added, classifying := map[int]string{}, map[int]string{}
	err = s.Request(unix.RTM_GETQDISC, unix.NLM_F_DUMP, make([]byte, nl.SizeofTcMsg), func(m []byte) {
		index, kind := int(native.Uint32(m[tcmIndex:])), text(m[nl.SizeofTcMsg:], nl.TCA_KIND)
		switch {
		case native.Uint32(m[tcmParent:]) == netlink.HANDLE_INGRESS:
			classifying[index] = kind
		case native.Uint32(m[tcmHandle:]) == 0: // one of the kernel's defaults
		case kind != "mq" && kind != "noqueue" && added[index] == "":
			added[index] = kind
		}
	})
	if err != nil {
		return nil, fmt.Errorf("listing qdiscs: %w", err)
	}
	all := make(map[int]TrafficControl, len(indexes))
	for _, index := range indexes {
		var ingress, egress []Filter
		if classifying[index] != "" {
			ingress, _, err = readFilters(index, netlink.HANDLE_MIN_INGRESS)
		}
		if classifying[index] == "clsact" && err == nil {
			egress, _, err = readFilters(index, netlink.HANDLE_MIN_EGRESS)
		}
		if err != nil {
			return nil, err
		}
		tcx := readTCX(index, unix.BPF_TCX_INGRESS)
		all[index] = TrafficControl{
			Qdisc: added[index], TCX: tcx != nil,
			Ingress: append(tcx.others(), ingress...), Egress: append(readTCX(index, unix.BPF_TCX_EGRESS).others(), egress...),
		}
	}
	return all, nil
}

// others describes the programs that are not a box's.
func (c *tcxChain) others() (filters []Filter) {
	if c == nil {
		return nil
	}
	for _, id := range c.programs {
		if !isOwnProgram(id) {
			filters = append(filters, Filter{Name: fmt.Sprint("the tcx program with ID ", id), Verdict: ProgramDecides})
		}
	}
	return filters
}

// readFilters lists the filters of one direction of a link. The netlink library
// would leave out the kinds that it does not know.
func readFilters(index int, parent uint32) (theirs []Filter, own ownFilter, err error) {
	s, err := linux.OpenNetlink()
	if err != nil {
		return nil, own, err
	}
	defer s.Close()
	request := nl.TcMsg{Ifindex: int32(index), Parent: parent}
	err = s.Request(unix.RTM_GETTFILTER, unix.NLM_F_DUMP, request.Serialize(), func(m []byte) {
		handle, priority, rest := native.Uint32(m[tcmHandle:]), native.Uint32(m[tcmInfo:])>>16, m[nl.SizeofTcMsg:]
		kind, options := text(rest, nl.TCA_KIND), linux.Attribute(rest, nl.TCA_OPTIONS)
		switch {
		case handle == 0: // the heading of a priority
		case hostWord(rest, tcaChain) != 0: // reached only from a filter of chain 0
		case kind == "u32" && linux.Attribute(options, nl.TCA_U32_SEL) == nil: // a hash table
		case kind == "bpf" && priority == filterPriority && text(options, nl.TCA_BPF_NAME) == filterName:
			own = ownFilter{handle, hostWord(options, nl.TCA_BPF_ID)}
			ownPrograms.Store(own.program, true)
		default:
			theirs = append(theirs, Filter{
				Name:    fmt.Sprintf("the %s filter of priority %d", kind, priority),
				Verdict: verdictOf(kind, options), MatchesAll: matchesAll(kind, options, handle), AfterOurs: priority >= filterPriority,
			})
		}
	})
	if err != nil {
		return nil, own, fmt.Errorf("listing tc filters: %w", err)
	}
	return theirs, own, nil
}

// hostWord returns a 32-bit attribute in host order, or 0 if it is absent.
func hostWord(b []byte, kind uint16) uint32 {
	v := linux.Attribute(b, kind)
	if len(v) == 4 {
		return native.Uint32(v)
	}
	return 0
}

func matchesAll(kind string, options []byte, handle uint32) bool {
	const basicMatches, firstRootTable = 2, 0x800
	switch kind {
	case "basic":
		return linux.Attribute(options, basicMatches) == nil
	case "u32":
		// Each key of struct tc_u32_sel starts with its mask.
		selector := linux.Attribute(options, nl.TCA_U32_SEL)
		for at := nl.SizeofTcU32Sel; at < len(selector); at += nl.SizeofTcU32Key {
			if native.Uint32(selector[at:]) != 0 {
				return false
			}
		}
		return handle>>20 >= firstRootTable
	}
	return kind == "matchall"
}

// From linux/pkt_cls.h and linux/tc_act: which option of a filter lists its
// actions, and which option of an action starts with struct tc_gen.
var (
	actionsOption    = map[string]uint16{"bpf": 1, "matchall": 2, "basic": 3, "flower": 3, "fw": 4, "u32": 7}
	parametersOption = map[string]uint16{
		"connmark": 1, "csum": 1, "ct": 1, "nat": 1, "gact": 2, "mirred": 2, "pedit": 2, "sample": 2, "skbedit": 2, "vlan": 2,
	}
)

// verdictOf follows a packet through a filter's actions. The kernel goes on to
// the next filter only if they end with `continue`.
func verdictOf(kind string, options []byte) Verdict {
	switch {
	case kind == "bpf" && hostWord(options, nl.TCA_BPF_FLAGS)&nl.TCA_BPF_FLAG_ACT_DIRECT != 0:
		return ProgramDecides
	case kind == "u32" && linux.Attribute(options, nl.TCA_U32_LINK) != nil:
		return Continues // The filters of the table that it leads to are listed too.
	}
	for _, action := range linux.Attributes(linux.Attribute(options, actionsOption[kind])) {
		name, settings := text(action, nl.TCA_ACT_KIND), linux.Attribute(action, nl.TCA_ACT_OPTIONS)
		if name == "bpf" {
			return ProgramDecides
		}
		switch controlOf(name, settings) {
		case netlink.TC_ACT_PIPE:
		case netlink.TC_ACT_UNSPEC, netlink.TC_ACT_SHOT, netlink.TC_ACT_STOLEN:
			return Continues
		default:
			return Accepts
		}
	}
	return Accepts
}

// controlOf returns what an action does with a packet that it lets through.
func controlOf(action string, settings []byte) netlink.TcAct {
	if action == "police" {
		return netlink.TcAct(hostWord(settings, nl.TCA_POLICE_RESULT))
	}
	parameters := linux.Attribute(settings, parametersOption[action])
	if len(parameters) < nl.SizeofTcGen {
		return netlink.TC_ACT_OK
	}
	if action == "mirred" && len(parameters) >= nl.SizeofTcMirred {
		// An ifb link gives a redirected packet back, past all ingress filters.
		mirred := nl.DeserializeTcMirred(parameters)
		target, err := netlink.LinkByIndex(int(mirred.Ifindex))
		if err == nil && target.Type() == "ifb" && netlink.MirredAct(mirred.Eaction) == netlink.TCA_EGRESS_REDIR {
			return netlink.TC_ACT_OK
		}
	}
	return netlink.TcAct(nl.DeserializeTcGen(parameters).Action)
}

func text(b []byte, kind uint16) string { return unix.ByteSliceToString(linux.Attribute(b, kind)) }
