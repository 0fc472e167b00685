package bfd

import (
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/config"
)

// maxPeers bounds the packets that one goroutine must send on time.
const maxPeers = 1024

// settings is the bfd section.
type settings struct {
	Interval   time.Duration
	Multiplier int
	Peers      []netip.Addr
	Paths      bool
}

func defaults() *settings {
	return &settings{Interval: 300 * time.Millisecond, Multiplier: 3, Paths: true}
}

func (s *settings) Keys(*config.Config) config.Keys {
	return config.Keys{
		// bfd: This section sets the BFD peers, and the timers of BFD and of path checks. Reloadable.
		"bfd": s.read,
	}
}

func (s *settings) read(section config.Value) {
	if section.Off() {
		s.Paths = false
		return
	}
	section.Section(config.Keys{
		// bfd.interval: The time between BFD packets, and between path checks, from `10ms` to `10s`. Default: `300ms`.
		// Reloadable.
		"interval": func(v config.Value) { s.Interval = v.Duration(10*time.Millisecond, 10*time.Second) },
		// bfd.multiplier: How many packets in a row may be lost before a session or a path is down. Default: `3`.
		// Reloadable.
		"multiplier": func(v config.Value) { s.Multiplier = int(v.Number(1, 255)) },
		// bfd.peers: The addresses to run BFD with: exits, gateways or BGP neighbors. At most 1,024. Reloadable.
		"peers": s.readPeers,
		// bfd.paths: Whether this box checks its paths to the other boxes. It answers their checks in any case.
		// Default: `true`. Reloadable.
		"paths": func(v config.Value) { s.Paths = v.Boolean() },
	})
}

func (s *settings) readPeers(list config.Value) {
	words := list.Words()
	if len(words) > maxPeers {
		list.Failf("%d peers are given, and the limit is %d", len(words), maxPeers)
		return
	}
	for _, word := range words {
		peer := config.Parsed(word, config.ParseAddress)
		switch {
		case word.Failed():
		case !peer.IsGlobalUnicast() && !peer.IsLoopback() && !peer.Is4():
			word.Failf("%s cannot be a BFD peer; give the router's global or unique local address", peer)
		case !slices.Contains(s.Peers, peer):
			s.Peers = append(s.Peers, peer)
		}
	}
}
