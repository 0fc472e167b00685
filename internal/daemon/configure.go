package daemon

import (
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"strings"

	"github.com/asnfwd/asnfwd/internal/config"
)

func newLogger(cfg *config.Config, w io.Writer) (*slog.Logger, *slog.LevelVar) {
	level := new(slog.LevelVar)
	_ = level.UnmarshalText([]byte(cfg.LogLevel)) // The loader has checked it.
	options := &slog.HandlerOptions{Level: level}
	if cfg.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(w, options)), level
	}
	return slog.New(slog.NewTextHandler(w, options)), level
}

func announced(cfg *config.Config) []netip.Prefix {
	if cfg.RouteServer == nil {
		return nil
	}
	return cfg.RouteServer.Announce
}

func roles(cfg *config.Config) []string {
	return named([]string{"box", "route_server", "relay"}, cfg.Box != nil, cfg.RouteServer != nil, cfg.Relay != nil)
}

// named returns the names whose flags are set.
func named(names []string, flags ...bool) []string {
	out := []string{}
	for i, set := range flags {
		if set {
			out = append(out, names[i])
		}
	}
	return out
}

// reload applies the whole file or none of it.
func (d *daemon) reload() {
	cfg, err := config.Load(d.path)
	if err == nil {
		if keys := config.NeedsRestart(d.initial, cfg); len(keys) > 0 {
			err = fmt.Errorf("a change of %s needs a restart", strings.Join(keys, ", "))
		}
	}
	r := d.router
	if err == nil {
		err = d.configureWith(cfg)
	}
	if r.reloadError = err; err != nil {
		r.failedReloads++
		d.log.Error("reload failed; the old configuration stays in force", "error", err)
		return
	}
	r.reloads++
	_ = d.level.UnmarshalText([]byte(cfg.LogLevel))
	d.log.Info("reloaded the configuration")
}
