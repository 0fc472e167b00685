package collector

import (
	"net/netip"
	"slices"
)

// Limits for one exporter.
const (
	maxSamplers = 1024
	maxUnscaled = 1 << 16
)

// sampler is one of a domain's samplers; most have only the one numbered 0.
type sampler struct {
	domain
	id uint64
}

// unscaled is a flow record that waits for its sampling rate.
type unscaled struct {
	by    sampler
	to    netip.Addr
	bytes float64
}

// rates has the sampling rates from option records, which may follow the data.
type rates struct {
	known map[sampler]float64
	// latest stands in for the rate of a sampler that has none. Some routers send
	// their options from another domain than their flows.
	latest  float64
	waiting []unscaled
}

func (r *rates) set(by sampler, rate float64, count func(netip.Addr, float64)) {
	if rate < 1 {
		return
	}
	if r.known == nil || len(r.known) >= maxSamplers {
		r.known = map[sampler]float64{}
	}
	_, before := r.known[by]
	r.known[by], r.latest = rate, rate
	if !before {
		r.release(count, false)
	}
}

func (r *rates) scale(u unscaled, count func(netip.Addr, float64)) {
	if rate, ok := r.known[u.by]; ok {
		count(u.to, u.bytes*rate)
		return
	}
	r.waiting = append(r.waiting, u)
	if len(r.waiting) >= maxUnscaled {
		r.release(count, true)
	}
}

// release counts the waiting records whose rate is known, or all of them.
func (r *rates) release(count func(netip.Addr, float64), all bool) {
	r.waiting = slices.DeleteFunc(r.waiting, func(u unscaled) bool {
		rate, ok := r.known[u.by]
		if !ok {
			rate = max(r.latest, 1)
		}
		if ok || all {
			count(u.to, u.bytes*rate)
		}
		return ok || all
	})
}
