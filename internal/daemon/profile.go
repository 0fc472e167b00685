package daemon

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/pprof"
)

// profile writes cpu.prof and heap.prof to the directory in ASNFWD_PROFILE, if
// that is set. They are complete once the function that it returns has run.
func profile(log *slog.Logger) (stop func()) {
	dir := os.Getenv("ASNFWD_PROFILE")
	if dir == "" {
		return func() {}
	}
	cpu, err := os.Create(filepath.Join(dir, "cpu.prof"))
	if err == nil {
		err = pprof.StartCPUProfile(cpu)
	}
	if err != nil {
		log.Warn("cannot profile", "error", err)
		return func() {}
	}
	return func() {
		pprof.StopCPUProfile()
		heap, err := os.Create(filepath.Join(dir, "heap.prof"))
		if err == nil {
			err = errors.Join(pprof.WriteHeapProfile(heap), heap.Close())
		}
		if err = errors.Join(err, cpu.Close()); err != nil {
			log.Warn("cannot profile", "error", err)
		}
	}
}
