// Package daemon runs a box, a route server or both, with any features that it is
// given. It knows no feature by name.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/asnfwd/asnfwd/internal/box"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/daemon/metrics"
	"github.com/asnfwd/asnfwd/internal/version"
)

// daemon is one running process.
type daemon struct {
	path     string
	features component.Features
	// initial is the configuration that it started with; host.Config is the one in force.
	initial *config.Config
	started time.Time
	log     *slog.Logger
	level   *slog.LevelVar

	host       *component.Host
	components *component.Set

	// calls takes work to the loop until stopped is closed.
	calls   chan func()
	stopped chan struct{}

	// The fields below are there once running is set. All but the datapath belong to the loop.
	running  atomic.Bool
	datapath *datapath.Datapath
	router   *router

	ready                  bool
	reloads, failedReloads uint64
	reloadError            error
}

// Run runs the daemon of a configuration file until ctx ends, and reloads the file
// on SIGHUP. If it cannot start, it leaves nothing behind but what a feature keeps
// on purpose.
func Run(ctx context.Context, path string, features component.Features, logs io.Writer) (err error) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	d, err := newDaemon(path, features, logs)
	if err != nil {
		return err
	}
	defer profile(d.log)()
	tuneCollector()

	servers, err := d.listen()
	for _, s := range servers {
		defer func() { err = errors.Join(err, s.Close()) }()
	}
	if err == nil {
		err = d.start()
	}
	if err != nil {
		return errors.Join(err, d.components.Stop(component.Stop{Failed: true}))
	}
	d.loop(ctx, hangups)
	return d.stop()
}

func newDaemon(path string, features component.Features, logs io.Writer) (*daemon, error) {
	cfg, err := features.Load(path)
	if err != nil {
		return nil, err
	}
	d := &daemon{path: path, features: features, initial: cfg, started: time.Now(), calls: make(chan func()), stopped: make(chan struct{})}
	d.log, d.level = newLogger(cfg, logs)
	d.host = &component.Host{Config: cfg, Log: d.log, Daemon: d, Control: control.NewMux(d), Web: http.NewServeMux(), Do: d.do}
	d.components, err = component.NewSet(d.host, features)
	return d, err
}

func newLogger(cfg *config.Config, w io.Writer) (*slog.Logger, *slog.LevelVar) {
	level := new(slog.LevelVar)
	_ = level.UnmarshalText([]byte(cfg.LogLevel)) // The loader has checked it.
	options := &slog.HandlerOptions{Level: level}
	if cfg.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(w, options)), level
	}
	return slog.New(slog.NewTextHandler(w, options)), level
}

// tuneCollector has garbage collected early, unless GOGC says otherwise. The large
// tables hold no pointers, so that costs little time and saves much memory.
func tuneCollector() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(25)
	}
}

// listen opens the control socket and the HTTP address. After an error it still
// returns what it has opened.
func (d *daemon) listen() (servers []*control.Server, err error) {
	socket, err := control.Listen(d.initial.ControlSocket, d.host.Control)
	if err != nil {
		return nil, err
	}
	servers = append(servers, socket)
	if d.initial.HTTP == "" {
		return servers, nil
	}
	web, err := metrics.Listen(d.initial.HTTP, d.host.Web, d, d.host.Ask)
	if err != nil {
		return servers, err
	}
	return append(servers, web), nil
}

// start takes the BGP port before it touches the kernel, since the port is the
// easier of the two to give back.
func (d *daemon) start() error {
	cfg, h := d.initial, d.host
	r, err := newRouter(cfg, d.log)
	if err != nil {
		return err
	}
	h.Speaker, h.Channel, h.RIBs, h.Tables = r.speaker, r.speaker.Channel(), r.ribs, r.tables
	h.Judge, h.Traffic = r.judge, r.ledger
	var options *datapath.Options
	if cfg.Box != nil {
		options = new(datapathOptions(cfg, d.features, d.log))
		r.gateways, options.Gateways = box.OpenGateways(cfg.StateDir)
	}
	err = d.components.Start(component.Start{Datapath: options})
	if err == nil && options != nil {
		d.datapath, err = datapath.Open(*options)
	}
	if err != nil {
		r.speaker.Close(false)
		return err
	}
	attrs := []any{"version", version.String(), "roles", cfg.Roles()}
	if d.datapath != nil {
		s := d.datapath.Status()
		attrs = append(attrs, "datapath", s.Kind, "why", s.Reason)
	}
	d.log.Info("started", attrs...)
	r.attach(d.datapath, d.log)
	d.router, h.Box, h.Datapath = r, r.box, d.datapath
	d.running.Store(true)
	d.components.Started()
	return nil
}

func datapathOptions(cfg *config.Config, features component.Features, log *slog.Logger) datapath.Options {
	o := datapath.Options{Box: *cfg.Box, Neighbors: cfg.NeighborAddresses(), Range: cfg.Range, Range6: cfg.Range6, RunDir: filepath.Dir(cfg.ControlSocket), Log: log}
	for _, f := range features {
		if f.Adapt != nil {
			f.Adapt(cfg, &o)
		}
	}
	return o
}

func (d *daemon) stop() error {
	d.log.Info("stopping")
	close(d.stopped)
	r := d.router
	if r.server != nil {
		defer r.server.Close()
	}
	if r.box == nil {
		r.speaker.Close(true)
		return d.components.Stop(component.Stop{})
	}
	r.box.Leave()
	defer r.gateways.Close()
	// The last report leaves with the first step that does not start a write.
	for writing := true; writing; writing = r.box.Writing() != nil {
		r.box.Wait()
		d.step(false)
	}
	// Neighbors may keep our routes only if something goes on forwarding by them.
	persists := d.initial.Box.Persist && d.datapath.Status().Kind != "tun"
	r.speaker.Close(persists)
	return errors.Join(d.components.Stop(component.Stop{Persist: persists}), d.datapath.Close())
}

// reload applies the whole file or none of it.
func (d *daemon) reload() {
	d.reloadError = d.tryReload()
	if d.reloadError != nil {
		d.failedReloads++
		d.log.Error("reload failed; the old configuration stays in force", "error", d.reloadError)
		return
	}
	d.reloads++
	_ = d.level.UnmarshalText([]byte(d.host.Config.LogLevel)) // The loader has checked it.
	d.log.Info("reloaded the configuration")
}

func (d *daemon) tryReload() error {
	cfg, err := d.features.Load(d.path)
	if err != nil {
		return err
	}
	fixed := config.NeedsRestart(d.initial, cfg)
	if len(fixed) > 0 {
		return fmt.Errorf("a change of %s needs a restart", strings.Join(fixed, ", "))
	}
	return d.components.Reload(cfg, func() error { return d.router.configure(cfg) })
}
