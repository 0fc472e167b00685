package onepass

import (
	"fmt"
	"net/netip"
	"sync"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
)

// Lanes gives marks to the routes toward locators. All locators with the same next
// hops and MTU share a lane, so there are few. Any goroutine may use it.
type Lanes struct {
	mu    sync.Mutex
	byKey map[string]*lane
	// keys is by number. Once all are taken, the oldest is given out again.
	keys [kernel.LocatorLanes]string
	next int
}

type lane struct {
	number    int
	installed bool
}

// Mark returns the mark that routes a plain packet by some next hops, with an MTU.
// It is 0 if the kernel refuses that route.
func (l *Lanes) Mark(locator netip.Addr, hops []kernel.Hop, mtu int) uint32 {
	key := fmt.Sprint(locator.Is6(), hops, mtu)
	l.mu.Lock()
	defer l.mu.Unlock()
	found := l.byKey[key]
	if found == nil {
		if l.byKey == nil {
			l.byKey = map[string]*lane{}
		}
		delete(l.byKey, l.keys[l.next])
		found = &lane{number: l.next}
		l.byKey[key], l.keys[l.next], l.next = found, key, (l.next+1)%len(l.keys)
	}
	if !found.installed && kernel.SetLocatorLane(locator, found.number, hops, mtu) != nil {
		return 0
	}
	found.installed = true
	return kernel.MarkToLocator + uint32(found.number)
}

// Reinstall has each lane written again at its next use. The kernel deletes routes
// with their link, and says nothing of it.
func (l *Lanes) Reinstall() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, lane := range l.byKey {
		lane.installed = false
	}
}
