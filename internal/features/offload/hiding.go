package offload

import (
	"maps"
	"net/netip"
	"time"
)

const (
	// maxWatched is how many prefixes are watched at a time.
	maxWatched = 64
	// proofTime is how long a router must offer a prefix beside our route to be trusted.
	proofTime = 10 * time.Second
	// returnTime is how soon after our withdrawal a hidden path must be back.
	returnTime = 5 * time.Second
	// retryTime is how long a router that hides its paths gets no routes. It doubles each time.
	retryTime = 10 * time.Minute
)

// offerer tells which prefixes a router has a path to.
type offerer interface{ Offers(netip.Prefix) bool }

// hiding finds a feed that withdraws its own path when our route becomes its best,
// although it has negotiated ADD-PATH. Left alone, the two routes would take turns.
//
// It watches some prefixes that the router offered when it got our route. If all of
// them go, offload is suspended. If one then comes back, the router is at fault;
// otherwise the withdrawals were real.
type hiding struct {
	watched map[netip.Prefix]time.Time
	trusted bool
	// suspected is set while our routes are withdrawn to find out, and cleared is
	// when the last watched one went.
	suspected bool
	cleared   time.Time
	// example is a prefix that the router was seen to hide, until retry.
	example netip.Prefix
	retry   time.Time
	faults  int
}

func (h *hiding) suspended() bool { return h.suspected || h.example.IsValid() }

// forgive gives a router another try, since its configuration may have been corrected.
func (h *hiding) forgive() { h.retry = time.Time{} }

func (h *hiding) announced(router offerer, p netip.Prefix, now time.Time) {
	if _, known := h.watched[p]; known || h.trusted || h.suspended() || len(h.watched) >= maxWatched || !router.Offers(p) {
		return
	}
	if h.watched == nil {
		h.watched = map[netip.Prefix]time.Time{}
	}
	h.watched[p] = now
}

// tick takes the routes that the router has from us.
func (h *hiding) tick(router offerer, ours map[netip.Prefix]netip.Addr, now time.Time) {
	switch {
	case h.example.IsValid():
		if now.After(h.retry) {
			*h = hiding{faults: h.faults}
		}
	case h.suspected:
		h.judge(router, ours, now)
	default:
		maps.DeleteFunc(h.watched, func(p netip.Prefix, _ time.Time) bool { return !ours[p].IsValid() })
		h.suspected = len(h.watched) > 0
		for p, since := range h.watched {
			if router.Offers(p) {
				h.suspected, h.trusted = false, h.trusted || now.Sub(since) > proofTime
			}
		}
		h.cleared = now
		if h.trusted {
			h.watched = nil
		}
	}
}

func (h *hiding) judge(router offerer, ours map[netip.Prefix]netip.Addr, now time.Time) {
	for p := range h.watched {
		switch announced, offered := ours[p].IsValid(), router.Offers(p); {
		case announced && offered:
			*h = hiding{faults: h.faults}
			return
		case announced:
			h.cleared = now
		case offered:
			*h = hiding{example: p, retry: now.Add(retryTime << min(h.faults, 7)), faults: h.faults + 1}
			return
		}
	}
	if now.Sub(h.cleared) > returnTime {
		*h = hiding{faults: h.faults}
	}
}
