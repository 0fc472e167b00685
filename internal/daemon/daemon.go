// Package daemon runs a box, a route server or both, and answers for them.
package daemon

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/daemon/metrics"
	"github.com/asnfwd/asnfwd/internal/features/carry"
	"github.com/asnfwd/asnfwd/internal/features/fabric"
	"github.com/asnfwd/asnfwd/internal/features/firewall"
	"github.com/asnfwd/asnfwd/internal/version"
)

// daemon is what outlives reloads. All that changes is in its router, which
// belongs to the loop.
type daemon struct {
	path    string
	initial *config.Config
	started time.Time
	log     *slog.Logger
	level   *slog.LevelVar

	// calls takes work to the loop until stopped is closed.
	calls   chan func()
	stopped chan struct{}

	// firewall is nil while that is off.
	firewall atomic.Pointer[firewall.Firewall]

	// The fields below may be read once running is set.
	running  atomic.Bool
	datapath *datapath.Datapath
	router   *router
}

// Run runs the daemon of a configuration file until ctx ends, and reloads the
// file on SIGHUP. If it cannot start, it leaves nothing behind but a firewall.
func Run(ctx context.Context, path string, logs io.Writer) (err error) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	cfg, err := config.Load(path)
	if err != nil {
		return err
	}
	d := &daemon{path: path, initial: cfg, started: time.Now(), calls: make(chan func()), stopped: make(chan struct{})}
	d.log, d.level = newLogger(cfg, logs)
	defer profile(d.log)()
	tuneCollector()

	if err := d.startFirewall(); err != nil {
		return err
	}
	defer d.closeFirewall()
	socket, err := control.Listen(cfg.ControlSocket, d)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, socket.Close()) }()
	if cfg.HTTP != "" {
		web, listenErr := metrics.Listen(cfg.HTTP, d, d.page())
		if listenErr != nil {
			return listenErr
		}
		defer func() { err = errors.Join(err, web.Close()) }()
	}
	if err := d.start(); err != nil {
		return err
	}
	defer d.router.carry.Close()
	d.loop(ctx, hangups)
	return d.stop()
}

// tuneCollector has garbage collected early, unless GOGC says otherwise. The large
// tables hold no pointers, so that costs little time and saves much memory.
func tuneCollector() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(25)
	}
}

// start takes the BGP port before it touches the kernel, since that is the
// easier of the two to give back.
func (d *daemon) start() (err error) {
	cfg := d.initial
	if d.router, err = newRouter(cfg, d.log); err != nil {
		return err
	}
	if d.router.fabric, err = fabric.Open(cfg, d.router.speaker, d.log); err != nil {
		d.router.speaker.Close(false)
		return err
	}
	if d.router.carry, err = carry.Open(cfg, d.router.speaker, d.log); err != nil {
		d.router.speaker.Close(false)
		return errors.Join(err, d.router.fabric.Abandon())
	}
	attrs := []any{"version", version.String(), "roles", roles(cfg)}
	if cfg.Box != nil {
		if d.datapath, err = datapath.Open(d.router.fabric.Adapt(datapathOptions(cfg, d.log))); err != nil {
			d.router.speaker.Close(false)
			d.router.carry.Close()
			return errors.Join(err, d.router.fabric.Abandon())
		}
		s := d.datapath.Status()
		attrs = append(attrs, "datapath", s.Kind, "why", s.Reason)
	}
	d.log.Info("started", attrs...)
	d.router.attach(d.datapath)
	d.router.fabric.Join(d.router.box, d.datapath)
	d.running.Store(true)
	return nil
}

func (d *daemon) stop() error {
	d.log.Info("stopping")
	close(d.stopped)
	if d.datapath == nil {
		d.router.speaker.Close(true)
		return d.router.fabric.Close(false)
	}
	d.router.box.Leave()
	d.router.step(false)
	// Neighbors may keep our routes only if something goes on forwarding by them.
	persists := d.initial.Box.Persist && d.datapath.Status().Kind != "tun"
	d.router.speaker.Close(persists)
	return errors.Join(d.router.fabric.Close(persists), d.datapath.Close())
}

// Check finds what is wrong with a configuration on this machine, changing nothing.
func Check(cfg *config.Config) error {
	if err := fabric.Check(cfg); err != nil || cfg.Box == nil {
		return err
	}
	return datapath.Check(datapathOptions(cfg, slog.New(slog.DiscardHandler)))
}

// Cleanup removes what a box or a relay left in the kernel.
func Cleanup(cfg *config.Config, logs io.Writer) error {
	if cfg.Box != nil {
		log, _ := newLogger(cfg, logs)
		if err := datapath.Cleanup(datapathOptions(cfg, log)); err != nil {
			return err
		}
		if err := firewall.Remove(); err != nil {
			return err
		}
	}
	return fabric.Cleanup(cfg)
}

func datapathOptions(cfg *config.Config, log *slog.Logger) datapath.Options {
	o := datapath.Options{Box: *cfg.Box, Range: cfg.Range, Range6: cfg.Range6, RunDir: filepath.Dir(cfg.ControlSocket), Log: log}
	if cfg.Box.Firewall != nil {
		o.KernelPath = firewallIsSet
	}
	return o
}
