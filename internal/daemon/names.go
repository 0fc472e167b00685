package daemon

import (
	"context"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/carry/names"
)

// names returns the map, whose methods need not wait for the loop.
func (d *daemon) names() (*names.Registry, error) {
	if !d.running.Load() {
		return nil, errStarting
	}
	return d.router.carry.Names()
}

func (d *daemon) EditName(_ context.Context, req control.NameRequest) (control.Name, error) {
	n, err := d.names()
	if err != nil {
		return control.Name{}, err
	}
	return n.Edit(req)
}

func (d *daemon) ListNames(_ context.Context, architecture string) ([]control.Name, error) {
	n, err := d.names()
	if err != nil {
		return nil, err
	}
	return n.List(architecture), nil
}

func (d *daemon) WatchNames(ctx context.Context, architecture string, each func(control.Miss) error) error {
	n, err := d.names()
	if err != nil {
		return err
	}
	return n.Watch(ctx, architecture, each)
}
