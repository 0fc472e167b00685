package lab

import (
	"fmt"
	"os"
	"strings"

	"github.com/asnfwd/asnfwd/internal/linux"
)

type end struct {
	node      *Node
	port      string
	addresses []string
}

// wiring gathers the veth pairs of some links, to be made all at once.
type wiring struct {
	*Lab
	pairs []string
	// cables are the ends whose offloads will be turned off.
	cables []end
}

func (l *Lab) connect(links []Link) {
	l.t.Helper()
	if len(links) == 0 {
		return
	}
	var names []string
	for _, link := range links {
		if link.LAN != "" {
			names = append(names, link.LAN)
		} else if len(link.Ends) != 2 {
			l.t.Fatalf("lab: a cable has two ends, not %q", link.Ends)
		}
		for _, text := range link.Ends {
			f := strings.Fields(text)
			if len(f) < 2 {
				l.t.Fatalf(`lab: link end %q: want "node port [address/length...]"`, text)
			}
			names = append(names, f[0])
		}
	}
	l.ensureNodes(names)
	w := wiring{Lab: l}
	for _, link := range links {
		if link.LAN == "" {
			w.veth(link, w.parseEnd(link.Ends[0]), w.parseEnd(link.Ends[1]))
		} else {
			w.lan(link)
		}
	}
	// Each command names the namespaces of both ends, so any node can run them.
	first := l.Node(names[0])
	first.pending = append(w.pairs, first.pending...)
	first.IP()
	l.flushIP()
	// Offloads are set last: an end that is down when its peer turns GRO on
	// misses the change, and then refuses XDP redirects.
	for _, e := range w.cables {
		e.node.Must(e.actAsCable)
	}
}

func (w *wiring) parseEnd(text string) end {
	w.t.Helper()
	f := strings.Fields(text)
	n := w.Node(f[0])
	n.ports++
	if n.ports == 2 {
		n.Forwarding(true)
	}
	return end{n, f[1], w.withTwins(f[2:])}
}

func (w *wiring) lan(link Link) {
	w.t.Helper()
	bridge := w.Node(link.LAN)
	if !bridge.isBridge {
		bridge.isBridge = true
		bridge.queueIP("link add name bridge up type bridge mcast_snooping 0")
		// With Docker's br_netfilter loaded, a bridge would rework IP headers.
		if _, err := os.Stat("/proc/sys/net/bridge"); err == nil {
			bridge.Sysctl("net.bridge.bridge-nf-call-iptables", "0")
			bridge.Sysctl("net.bridge.bridge-nf-call-ip6tables", "0")
		}
	}
	for _, text := range link.Ends {
		e := w.parseEnd(text)
		w.veth(link, e, end{node: bridge, port: e.node.Name})
		bridge.queueIP("link set dev " + e.node.Name + " master bridge")
	}
}

func (w *wiring) veth(link Link, a, b end) {
	tag := link.VLAN
	if tag != 0 {
		link.VLAN = 0
		w.veth(link, end{node: a.node, port: a.port + "-trunk"}, end{node: b.node, port: b.port + "-trunk"})
		for _, e := range []end{a, b} {
			e.node.queueIP(fmt.Sprintf("link add %s link %[1]s-trunk type vlan id %d", e.port, tag))
			e.enable()
		}
		return
	}
	// The kernel reports carrier up to a second late on a veth whose two ends
	// have the same index, so every port of a lab gets its own.
	options := func(e end) string {
		w.ifindex += 10
		queues := max(link.Queues, 1)
		s := fmt.Sprintf("name %s index %d netns %s numtxqueues %d numrxqueues %d", e.port, w.ifindex, e.node.Namespace, queues, queues)
		if link.MTU != 0 {
			s += fmt.Sprint(" mtu ", link.MTU)
		}
		return s
	}
	w.pairs = append(w.pairs, "link add "+options(a)+" type veth peer "+options(b))
	a.enable()
	b.enable()
	if !link.Offloads {
		w.cables = append(w.cables, a, b)
	}
}

func (e end) enable() {
	e.node.queueIP(append(prefixed("address add dev "+e.port+" ", e.addresses), "link set dev "+e.port+" up")...)
}

// actAsCable does what `ethtool -K PORT tx off tso off gro on` does.
func (e end) actAsCable() error {
	return linux.SetOffloads(e.port, map[string]bool{
		"tx-checksum-ip-generic": false, "tx-checksum-sctp": false, "rx-gro": true,
		"tx-tcp-segmentation": false, "tx-tcp6-segmentation": false, "tx-tcp-ecn-segmentation": false, "tx-tcp-mangleid-segmentation": false,
	})
}
