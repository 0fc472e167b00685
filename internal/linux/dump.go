package linux

import (
	"errors"
	"hash/maphash"

	"golang.org/x/sys/unix"
)

const (
	// Each pass over a table has smaller datagrams than the pass before it, so
	// that they end at other entries.
	maxPasses     = 16
	firstDatagram = 31000
	datagramStep  = 1300
	// A datagram with this much room left ended because the table did.
	spareRoom = 2048
)

// Dump passes each entry of a kernel table to each: the routes (RTM_GETROUTE),
// rules, neighbors or interface settings that a request selects.
//
// The kernel sends a table in datagrams. It finds its place for the next one by
// counting entries, so a deletion meanwhile makes it skip others, and for most
// tables it does not say so. There are no gaps inside a datagram, though. So if
// the table has changed, Dump reads it again until overlapping datagrams reach
// from its start to its end, or maxPasses times. Entries that change during a
// Dump may be reported in either state or both.
func Dump(kind uint16, request []byte, each func([]byte)) error {
	groups := changeGroups(kind, request[0])
	if groups == 0 {
		return dumpOnce(kind, request, DatagramSize, func(m []byte, _ int) { each(m) })
	}
	changes, err := Subscribe(unix.NETLINK_ROUTE, groups, Config{})
	if err != nil {
		return err
	}
	defer changes.Close()

	runs, firstSeenIn, hash := runs{tableStart, tableEnd}, map[uint64]int{}, new(maphash.Hash)
	for pass := range maxPasses {
		size, run, filled := firstDatagram-pass*datagramStep, tableStart, 0
		err := dumpOnce(kind, request, size, func(m []byte, end int) {
			if filled > 0 && end == unix.NLMSG_HDRLEN+len(m) {
				run = runs.add() // A new datagram begins.
			}
			filled = end
			id := identity(hash, kind, m)
			if other, seen := firstSeenIn[id]; seen {
				runs.join(run, other)
			} else {
				firstSeenIn[id] = run
				each(m)
			}
		})
		if filled+spareRoom < size {
			runs.join(run, tableEnd)
		}
		if err != nil || runs.root(tableStart) == runs.root(tableEnd) || pass == 0 && isEmpty(changes) {
			return err
		}
	}
	return nil
}

// changeGroups returns the notification groups that tell of changes to a table,
// or 0 if changes do a dump no harm.
func changeGroups(kind uint16, family byte) uint32 {
	switch {
	case kind == unix.RTM_GETROUTE && family == unix.AF_INET:
		return 0 // The kernel resumes this dump at a prefix.
	case kind == unix.RTM_GETROUTE:
		return unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_LINK
	case kind == unix.RTM_GETRULE:
		return unix.RTMGRP_IPV4_RULE | 1<<(unix.RTNLGRP_IPV6_RULE-1)
	case kind == unix.RTM_GETNEIGH:
		return unix.RTMGRP_NEIGH
	}
	return unix.RTMGRP_LINK
}

// identity hashes an entry without the fields that change with time.
func identity(h *maphash.Hash, kind uint16, m []byte) uint64 {
	h.Reset()
	switch kind {
	case unix.RTM_GETROUTE:
		_, _ = h.Write(m[:unix.SizeofRtMsg])
		for attribute, value := range Attributes(m[unix.SizeofRtMsg:]) {
			if attribute != unix.RTA_CACHEINFO {
				_, _ = h.Write(value)
			}
		}
	case unix.RTM_GETNEIGH:
		_, _ = h.Write(m[:8]) // the family and the link
		_, _ = h.Write(Attribute(m[unix.SizeofNdMsg:], unix.NDA_DST))
	default:
		_, _ = h.Write(m)
	}
	return h.Sum64()
}

func dumpOnce(kind uint16, request []byte, size int, each func(m []byte, end int)) error {
	s, err := OpenNetlink()
	if err != nil {
		return err
	}
	defer s.Close()
	// The kernel makes datagrams as large as the largest read on the socket so
	// far, so an acknowledgement is read first.
	s.buf = s.buf[:size]
	if err := s.request(unix.NLMSG_NOOP, unix.NLM_F_ACK, nil, nil); err != nil {
		return err
	}
	return s.request(kind, unix.NLM_F_DUMP, request, each)
}

func isEmpty(s *Socket) bool {
	return errors.Is(s.Control(func(fd int) error {
		_, _, err := unix.Recvfrom(fd, nil, unix.MSG_DONTWAIT)
		return err
	}), unix.EAGAIN)
}

// runs is a disjoint-set forest of datagrams. Those in one set overlap, and so
// form a run of entries without a gap.
type runs []int

// The first two elements of runs.
const tableStart, tableEnd = 0, 1

func (r *runs) add() int {
	*r = append(*r, len(*r))
	return len(*r) - 1
}

func (r *runs) root(i int) int {
	parent := *r
	for parent[i] != i {
		parent[i] = parent[parent[i]]
		i = parent[i]
	}
	return i
}

func (r *runs) join(a, b int) { (*r)[r.root(a)] = r.root(b) }
