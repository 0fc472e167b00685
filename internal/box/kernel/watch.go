package kernel

import (
	"errors"
	"net/netip"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// Change says what kinds of state to read again.
type Change struct {
	// Links covers interfaces, their addresses and settings, and our own
	// rules and routes. Routes may have gone with them: the kernel does not
	// announce those that it deletes with a link or an address.
	Links bool
	// Filters covers what else decides about transit traffic: qdiscs, tc
	// filters, nftables and other people's routing rules.
	Filters bool
	// Routes holds the protocols whose routes changed.
	Routes Protocols
	// Missed is set if notifications were lost because the socket's buffer overflowed.
	Missed bool
}

// Watcher receives the kernel's notifications of changes to the network state.
type Watcher struct {
	socket   *linux.Socket
	locators netip.Prefix // zero in a watcher of nftables
	buf      []byte
}

// NewWatcher starts listening, for the family of a locator range.
func NewWatcher(locators netip.Prefix) (*Watcher, error) {
	groups := uint32(unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV4_RULE |
		unix.RTMGRP_TC | 1<<(unix.RTNLGRP_IPV4_NETCONF-1))
	if locators.Addr().Is6() {
		groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV6_ROUTE | 1<<(unix.RTNLGRP_IPV6_RULE-1) |
			1<<(unix.RTNLGRP_IPV6_NETCONF-1)
	}
	// If the buffer overflows, the only cost is that everything is read again.
	return listen(unix.NETLINK_ROUTE, groups, 8<<20, locators)
}

// NewNFTablesWatcher starts listening for changes to the nftables ruleset.
func NewNFTablesWatcher() (*Watcher, error) {
	// The buffer may overflow: that too shows that the ruleset has changed.
	return listen(unix.NETLINK_NETFILTER, linux.NFTablesGroup, 64<<10, netip.Prefix{})
}

func listen(protocol int, groups uint32, buffer int, locators netip.Prefix) (*Watcher, error) {
	socket, err := linux.Subscribe(protocol, groups, linux.Config{Waits: true, ReadBuffer: buffer})
	if err != nil {
		return nil, err
	}
	return &Watcher{socket, locators, make([]byte, linux.DatagramSize)}, nil
}

// Ignore filters out the notifications about these protocols' routes, so that a routing
// daemon on this machine can load a full table without waking the box. Routes that overlap
// the locator range are still reported.
func (w *Watcher) Ignore(protocols Protocols) error {
	const (
		body = unix.NLMSG_HDRLEN
		// The kernel puts RTA_TABLE first and RTA_DST second.
		destination = body + unix.SizeofRtMsg + 8 + unix.SizeofRtAttr
	)
	compared := uint32(min(w.locators.Bits(), 32))
	program := []bpf.Instruction{
		bpf.LoadAbsolute{Off: 4, Size: 2},
		bpf.JumpIf{Val: uint32(linux.Htons(unix.RTM_NEWROUTE)), SkipTrue: 2},
		bpf.JumpIf{Val: uint32(linux.Htons(unix.RTM_DELROUTE)), SkipTrue: 1},
		linux.Accept,
		bpf.LoadAbsolute{Off: body + rtmBits, Size: 1},
		bpf.JumpIf{Val: 0, SkipFalse: 1},
		linux.Accept,
		// The route overlaps the range if their bits are equal up to the shorter prefix
		// length.
		bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: compared, SkipFalse: 1},
		bpf.LoadConstant{Dst: bpf.RegA, Val: compared},
		bpf.TAX{},
		bpf.LoadConstant{Dst: bpf.RegA, Val: 32},
		bpf.ALUOpX{Op: bpf.ALUOpSub},
		bpf.TAX{},
		bpf.LoadAbsolute{Off: destination, Size: 4},
		bpf.ALUOpConstant{Op: bpf.ALUOpXor, Val: number(w.locators.Addr())},
		bpf.ALUOpX{Op: bpf.ALUOpShiftRight},
		bpf.JumpIf{Val: 0, SkipFalse: 1},
		linux.Accept,
		bpf.LoadAbsolute{Off: body + rtmProtocol, Size: 1},
	}
	for p, ignored := range protocols {
		if ignored {
			program = append(program, bpf.JumpIf{Val: uint32(p), SkipFalse: 1}, linux.Reject)
		}
	}
	return w.socket.SetFilter(append(program, linux.Accept))
}

// Next waits for a change. After Close, its error wraps os.ErrClosed.
func (w *Watcher) Next() (Change, error) {
	var c Change
	n, _, err := w.socket.Receive(w.buf, nil)
	if errors.Is(err, unix.ENOBUFS) {
		if !w.locators.IsValid() {
			return Change{Filters: true}, nil
		}
		return Change{Links: true, Missed: true}, nil
	}
	for kind, m := range linux.Messages(w.buf[:n]) {
		switch {
		case kind == unix.RTM_NEWROUTE, kind == unix.RTM_DELROUTE:
			protocol := m[unix.NLMSG_HDRLEN+rtmProtocol]
			if protocol != ownProtocol {
				c.Routes[protocol] = true
			} else if kind == unix.RTM_DELROUTE {
				c.Links = true
			}
		case kind == unix.RTM_NEWRULE, kind >= unix.RTM_NEWQDISC && kind <= unix.RTM_GETACTION,
			kind == unix.RTM_NEWCHAIN, kind == unix.RTM_DELCHAIN, kind>>8 == unix.NFNL_SUBSYS_NFTABLES:
			c.Filters = true
		default:
			c.Links = true
		}
	}
	return c, err
}

// Close makes Next return.
func (w *Watcher) Close() error { return w.socket.Close() }
