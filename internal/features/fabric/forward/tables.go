package forward

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"reflect"

	"github.com/gaissmai/bart"
)

// SetRoutes sets the route to each box, by its number, and keeps the slice. It must
// never be given fewer routes than before.
func (l *Labeler) SetRoutes(routes []Route) (err error) {
	before := *l.routes.Swap(&routes)
	for box, route := range routes {
		if l.xdp == nil || box < len(before) && reflect.DeepEqual(route, before[box]) {
			continue
		}
		failed := l.writeRoute(uint32(box), route)
		if failed != nil {
			err = fmt.Errorf("giving the XDP program its paths: %w", failed)
		}
	}
	return err
}

func (l *Labeler) writeRoute(box uint32, route Route) error {
	entry := labelerRoute{Paths: uint32(len(route.Paths)), Pinned: uint32(len(route.Pins))}
	for i, p := range route.Paths {
		entry.Path[i].Port, entry.Path[i].Overhead = uint8(p.Port), uint8(copy(entry.Path[i].Header[:], p.Header))
	}
	if len(route.Pins) > 0 {
		pins := labelerPins{Count: entry.Pinned}
		for i, p := range route.Pins {
			pin := &pins.Pin[i]
			pin.Source.Word, pin.SourceMask.Word = words(p.Source.Addr()), mask(p.Source)
			pin.Destination.Word, pin.DestinationMask.Word = words(p.Destination.Addr()), mask(p.Destination)
			pin.Path.Port, pin.Path.Overhead = uint8(p.Port), uint8(copy(pin.Path.Header[:], p.Header))
		}
		if err := l.objects.Pins.Put(box, &pins); err != nil {
			return err
		}
	}
	return l.objects.Routes.Put(box, &entry)
}

// mappedBits returns the length of a prefix once it is mapped into IPv6.
func mappedBits(p netip.Prefix) int { return p.Bits() + 128 - p.Addr().BitLen() }

func mask(p netip.Prefix) [4]uint32 {
	return words(netip.AddrFrom16([16]byte(net.CIDRMask(mappedBits(p), 128))))
}

// SetDestinations says which box each prefix is behind.
func (l *Labeler) SetDestinations(destinations map[netip.Prefix]Destination) (err error) {
	key := func(p netip.Prefix) *labelerPrefix {
		k := &labelerPrefix{Bits: uint32(mappedBits(p))}
		k.Address.Word = words(p.Addr())
		return k
	}
	table := new(bart.Table[Destination])
	for p, d := range destinations {
		table.Insert(p, d)
		if was, ok := l.written[p]; l.xdp == nil || ok && was == d {
			continue
		}
		failed := l.objects.Destinations.Put(key(p), &labelerDestination{Box: uint32(d.Box), IsLocator: uint32(flag(d.Locator))})
		if err = cmp.Or(err, failed); failed == nil {
			l.written[p] = d
		}
	}
	l.destinations.Store(table)
	for p := range l.written {
		if _, stays := destinations[p]; !stays {
			delete(l.written, p)
			err = cmp.Or(err, l.objects.Destinations.Delete(key(p)))
		}
	}
	if err != nil {
		return fmt.Errorf("giving the XDP program its destinations: %w", err)
	}
	return nil
}
