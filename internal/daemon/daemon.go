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
	"sync/atomic"
	"syscall"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/daemon/config"
	"github.com/asnfwd/asnfwd/internal/daemon/control"
	"github.com/asnfwd/asnfwd/internal/daemon/metrics"
	"github.com/asnfwd/asnfwd/internal/version"
)

// daemon is what outlives reloads. All that changes is in its router, which
// belongs to the speaker's goroutine.
type daemon struct {
	path    string
	initial *config.Config
	started time.Time
	log     *slog.Logger
	level   *slog.LevelVar

	// The fields below may be read once running is set.
	running  atomic.Bool
	datapath *datapath.Datapath
	speaker  *bgp.Speaker
	router   *router
}

// Run runs the daemon of a configuration file until ctx ends, and reloads the
// file on SIGHUP. If it cannot start, it leaves nothing behind.
func Run(ctx context.Context, path string, logs io.Writer) (err error) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	cfg, err := config.Load(path)
	if err != nil {
		return err
	}
	d := &daemon{path: path, initial: cfg, started: time.Now()}
	d.log, d.level = newLogger(cfg, logs)
	defer profile(d.log)()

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

	var kernel <-chan struct{}
	if d.datapath != nil {
		kernel = d.datapath.Changed()
	}
	for {
		select {
		case <-hangups:
			d.reload(ctx)
		case <-kernel:
			_ = d.speaker.Do(ctx, d.router.box.FollowKernel)
		case <-ctx.Done():
			return d.stop(context.WithoutCancel(ctx))
		}
	}
}

// start takes the BGP port before it touches the kernel, since that is the
// easier of the two to give back.
func (d *daemon) start() (err error) {
	cfg := d.initial
	d.router = newRouter(cfg, d.log)
	routing := bgp.Routing{
		RouteServer: cfg.RouteServer != nil, Box: cfg.Box != nil, Range: cfg.Range, Announce: announced(cfg), Handler: d.router,
		StartupWait: cfg.BGP.StartupWait, RestartTime: cfg.BGP.RestartTime, StaleTime: cfg.BGP.StaleTime,
	}
	d.speaker, err = bgp.NewSpeaker(bgp.Options{
		ASN: cfg.ASN, RouterID: cfg.RouterID, Listen: cfg.BGP.Listen, Neighbors: neighbors(cfg), Log: d.log,
	}, routing)
	if err != nil {
		return err
	}
	attrs := []any{"version", version.String(), "roles", roles(cfg)}
	if cfg.Box != nil {
		if d.datapath, err = datapath.Open(datapathOptions(cfg, d.log)); err != nil {
			d.speaker.Close(false)
			return err
		}
		s := d.datapath.Status()
		attrs = append(attrs, "datapath", s.Kind, "why", s.Reason)
	}
	d.log.Info("started", attrs...)
	d.router.attach(d.speaker, d.datapath)
	d.speaker.Start()
	d.running.Store(true)
	return nil
}

func (d *daemon) stop(ctx context.Context) error {
	d.log.Info("stopping")
	if d.datapath == nil {
		d.speaker.Close(true)
		return nil
	}
	_ = d.speaker.Do(ctx, d.router.box.Leave)
	// Neighbors may keep our routes only if something goes on forwarding by them.
	d.speaker.Close(d.initial.Box.Persist && d.datapath.Status().Kind == "xdp")
	return d.datapath.Close()
}

// Check finds what is wrong with a configuration on this machine, changing nothing.
func Check(cfg *config.Config) error {
	if cfg.Box == nil {
		return nil
	}
	return datapath.Check(datapathOptions(cfg, slog.New(slog.DiscardHandler)))
}

// Cleanup removes what a box left in the kernel.
func Cleanup(cfg *config.Config, logs io.Writer) error {
	if cfg.Box == nil {
		return nil
	}
	log, _ := newLogger(cfg, logs)
	return datapath.Cleanup(datapathOptions(cfg, log))
}

func datapathOptions(cfg *config.Config, log *slog.Logger) datapath.Options {
	return datapath.Options{Box: *cfg.Box, Range: cfg.Range, RunDir: filepath.Dir(cfg.ControlSocket), Log: log}
}
