package xdp

import (
	"errors"
	"sync/atomic"
	"unsafe"

	"github.com/asnfwd/asnfwd/translate"
)

// Counters returns what the program has counted since Open. A punted packet counts only as
// punted. The counters from NumCounters on are available through Count.
func (p *Program) Counters() (sums [translate.NumCounters]uint64, err error) {
	if p.cpus == nil {
		return sums, errors.New("read the XDP counters: the program is closed")
	}
	for c := range translate.NumCounters {
		sums[c] = p.Count(c)
	}
	return sums, nil
}

// Count returns any one counter. It is valid until Close.
func (p *Program) Count(c translate.Counter) (sum uint64) {
	for cpu := range p.eachCPU {
		sum += atomic.LoadUint64(&cpu.Counters[c])
	}
	return sum - p.before[c]
}

// Count6 is Count for IPv6.
func (p *Program) Count6(c translate.Counter) (sum uint64) {
	for at := 0; at < len(p.cpus6); at += int(unsafe.Sizeof(boxCpu6{})) {
		sum += atomic.LoadUint64(&(*boxCpu6)(unsafe.Pointer(&p.cpus6[at])).Counters[c])
	}
	return sum - p.before6[c]
}

func (p *Program) eachCPU(yield func(*boxCpu) bool) {
	for at := 0; at < len(p.cpus); at += int(unsafe.Sizeof(boxCpu{})) {
		if !yield((*boxCpu)(unsafe.Pointer(&p.cpus[at]))) {
			return
		}
	}
}
