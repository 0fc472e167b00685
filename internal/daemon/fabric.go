package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/fabric"
	"github.com/asnfwd/asnfwd/internal/features/fabric/display"
	"github.com/asnfwd/asnfwd/internal/features/page"
)

func (d *daemon) FabricShow(ctx context.Context) (control.FabricShow, error) {
	return ask(ctx, d, func(r *router) (control.FabricShow, error) { return r.fabric.Show(time.Now()) })
}

func (d *daemon) FabricPaths(ctx context.Context, pair control.FabricPair) (control.FabricPaths, error) {
	return ask(ctx, d, func(r *router) (control.FabricPaths, error) { return r.fabric.Paths(pair) })
}

func (d *daemon) FabricSteer(ctx context.Context, req control.FabricSteerRequest) (control.FabricSteerResult, error) {
	return ask(ctx, d, func(r *router) (control.FabricSteerResult, error) { return r.fabric.Steer(req, time.Now()) })
}

// fabricSections is a page.Source.
func (d *daemon) fabricSections(ctx context.Context) ([]page.Section, error) {
	switch show, err := d.FabricShow(ctx); {
	case errors.Is(err, fabric.ErrOff):
		return nil, nil
	case err != nil:
		return nil, err
	default:
		return display.Sections(show), nil
	}
}
