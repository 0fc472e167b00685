package sflow

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/box/sampler"
	"github.com/asnfwd/asnfwd/internal/config"
)

const (
	defaultPort   = 6343
	defaultRate   = 4096
	maxCollectors = 8
)

// settings is the box.sflow section. Without one it has no collectors.
type settings struct {
	Collectors []netip.AddrPort
	Rate       uint32
}

func (s *settings) Keys(*config.Config) config.Keys {
	return config.Keys{
		// box.sflow: This section exports samples of the packets that enter by the edge ports, and the ports'
		// counters, as sFlow version 5. Default: off. Reloadable.
		"box.sflow": s.read,
	}
}

func (s *settings) read(section config.Value) {
	if section.Off() {
		return
	}
	s.Rate = defaultRate
	section.Section(config.Keys{
		// box.sflow.collectors: Up to 8 collectors, each as `ADDRESS:PORT`. The port defaults to 6343. Required.
		// Reloadable.
		"collectors": s.readCollectors,
		// box.sflow.rate: One packet in this many is sampled, from 1 to 16777216. Default: `4096`. Reloadable.
		"rate": func(v config.Value) { s.Rate = uint32(v.Number(1, sampler.MaxRate)) },
	})
	if len(s.Collectors) == 0 {
		section.Failf("no collector is given; add one, as in \"collectors: [192.0.2.50:6343]\"")
	}
}

func (s *settings) readCollectors(list config.Value) {
	for _, item := range list.Items() {
		for _, word := range item.Joined().Words() {
			collector := config.Parsed(word, parseCollector)
			if slices.Contains(s.Collectors, collector) {
				continue
			}
			if len(s.Collectors) == maxCollectors {
				list.Failf("more than %d collectors are given; have one of them pass the samples on", maxCollectors)
				return
			}
			s.Collectors = append(s.Collectors, collector)
		}
	}
}

func parseCollector(text string) (netip.AddrPort, error) {
	text = strings.TrimSpace(text)
	collector, err := netip.ParseAddrPort(text)
	if err != nil {
		address, _ := config.ParseAddress(text) // The message below covers both forms.
		collector = netip.AddrPortFrom(address, defaultPort)
	}
	address := collector.Addr().Unmap()
	switch {
	case !address.IsValid() || collector.Port() == 0:
		return collector, fmt.Errorf("%s is not an IP address with an optional port from 1 to 65535; write it as 192.0.2.50:6343 or \"[2001:db8::50]:6343\"", config.Quote(text))
	case !address.IsGlobalUnicast() && !address.IsLoopback():
		return collector, fmt.Errorf("%s cannot be a collector; give a unicast address that is not link-local", address)
	}
	return netip.AddrPortFrom(address, collector.Port()), nil
}
