package transit

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// legacyFamily describes how to read one family's tables of legacy iptables.
type legacyFamily struct {
	program, list string
	domain, level int
	// The offsets, in struct ipt_entry, of the two interface names and of
	// target_offset, which next_offset follows.
	interfaces, offsets int
}

var (
	iptables  = legacyFamily{"iptables", "ip_tables_names", unix.AF_INET, unix.SOL_IP, 16, 88}
	ip6tables = legacyFamily{"ip6tables", "ip6_tables_names", unix.AF_INET6, unix.SOL_IPV6, 64, 140}
)

// legacyInfo is struct ipt_getinfo. Each built-in chain reaches from its start to
// its policy, both of which are offsets into the table's entries.
type legacyInfo struct {
	name            [32]byte
	hooks           uint32
	start, policy   [unix.NF_INET_NUMHOOKS]uint32
	entries, length uint32
}

// surveyLegacy starts from a list that only user and group root may read. Asking
// for a table by name would need no such right, but creates the table.
func surveyLegacy(f legacyFamily) (s Setup) {
	tables, err := os.ReadFile("/proc/net/" + f.list)
	if errors.Is(err, fs.ErrNotExist) {
		// The module is not loaded, unless all of /proc/net is hidden.
		_, err = os.Stat("/proc/net/dev")
	}
	if err != nil {
		s.Unreadable = fmt.Errorf("listing the tables of legacy %s: %w", f.program, err)
	}
	var filter string
	for table := range strings.FieldsSeq(string(tables)) {
		name := fmt.Sprintf("the table %q of legacy %s", table, f.program)
		info, entries, err := f.read(table)
		switch {
		case err == nil && !f.appliesToTransit(&info, entries, table == "nat"):
		case table == "nat":
			s.NAT = name
		default:
			filter = cmp.Or(filter, name)
		}
		for rest := entries; len(rest) > 0; rest = rest[f.size(rest):] {
			if ownLink.Match(rest[f.interfaces:][:2*unix.IFNAMSIZ]) {
				s.TwoPasses = name
			}
		}
		uses := func(extension string) bool { return bytes.Contains(entries, []byte(extension+"\x00")) }
		s.Rewrites = s.Rewrites || uses("DNPT")
		if uses("rpfilter") {
			s.SourceLookup = name
		}
		s.tracks = s.tracks || uses("conntrack") || uses("state")
	}
	s.addJobs(filter, s.NAT)
	return s
}

func (f legacyFamily) read(table string) (info legacyInfo, entries []byte, err error) {
	const getInfo, getEntries = 64, 65
	fd, err := unix.Socket(f.domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return info, nil, err
	}
	defer unix.Close(fd)
	get := func(option uintptr, value unsafe.Pointer, size uint32) error {
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(f.level), option, uintptr(value), uintptr(unsafe.Pointer(&size)), 0)
		if errno != 0 {
			return errno
		}
		return nil
	}
	copy(info.name[:], table)
	if err := get(getInfo, unsafe.Pointer(&info), uint32(unsafe.Sizeof(info))); err != nil {
		return info, nil, err
	}
	// struct ipt_get_entries: the name, the length, and the entries.
	const header = 40
	request := make([]byte, header+info.length)
	copy(request, table)
	binary.NativeEndian.PutUint32(request[len(info.name):], info.length)
	if err := get(getEntries, unsafe.Pointer(&request[0]), uint32(len(request))); err != nil {
		return info, nil, err
	}
	return info, request[header:], nil
}

// size returns that of the first of some entries.
func (f legacyFamily) size(entries []byte) int {
	return int(binary.NativeEndian.Uint16(entries[f.offsets+2:]))
}

func (f legacyFamily) appliesToTransit(info *legacyInfo, entries []byte, nat bool) bool {
	// The verdict follows struct xt_entry_target, and is stored as -NF_DROP - 1.
	const verdict, drop = 32, 0xffffffff
	const destination, loopback = 4, 127
	for _, hook := range []int{unix.NF_INET_PRE_ROUTING, unix.NF_INET_FORWARD, unix.NF_INET_POST_ROUTING} {
		// The length is checked because the table may change between two reads.
		if info.hooks&(1<<hook) == 0 || int(info.policy[hook]) >= len(entries) {
			continue
		}
		policy := entries[info.policy[hook]:]
		if binary.NativeEndian.Uint32(policy[binary.NativeEndian.Uint16(policy[f.offsets:])+verdict:]) == drop {
			return true
		}
		for rest := entries[info.start[hook]:]; len(rest) > len(policy); rest = rest[f.size(rest):] {
			// Docker puts a NAT rule for its DNS at 127.0.0.11 into every container.
			const inverted, invertsDestination = 83, 0x10
			if !nat || f != iptables || rest[destination] != loopback || rest[inverted]&invertsDestination != 0 {
				return true
			}
		}
	}
	return false
}
