package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/health"
)

// ask runs f on the loop, where the tables may be read.
func ask[T any](ctx context.Context, d *daemon, f func(*router) (T, error)) (answer T, err error) {
	failed := d.do(ctx, func() { answer, err = f(d.router) })
	return answer, cmp.Or(failed, err)
}

// orNull is how JSON gets null for a value that is not there.
func orNull[T comparable](v T) *T {
	var zero T
	if v == zero {
		return nil
	}
	return &v
}

func (d *daemon) Lookup(ctx context.Context, address netip.Addr) (control.Lookup, error) {
	return ask(ctx, d, func(r *router) (control.Lookup, error) {
		table := r.tableOf(address)
		if table == nil {
			return control.Lookup{}, fmt.Errorf("%s is an IPv6 address, and IPv6 is off; set locator_prefix6", address)
		}
		l, route := r.lookup(table, address)
		d.components.Notify(&component.Explain{Lookup: &l, Route: route})
		l.Reason += asLocator(table, address)
		var features component.ListRoutes
		d.components.Notify(&features)
		l.Paths = r.paths(l, features)
		return l, nil
	})
}

func (d *daemon) Routes(ctx context.Context, req control.RoutesRequest, each func(control.Route) error) error {
	routes, err := ask(ctx, d, func(r *router) (iter.Seq[speaker.Route], error) {
		return r.speaker.Routes(req.Neighbor, req.Sent, req.Within)
	})
	var features component.ListRoutes
	if err == nil {
		err = d.host.Ask(ctx, &features)
	}
	if err != nil {
		return err
	}
	for r := range routes {
		if err := each(describeRoute(r, features)); err != nil {
			return err
		}
	}
	return nil
}

func (d *daemon) ResetNeighbor(ctx context.Context, address netip.Addr) error {
	_, err := ask(ctx, d, func(r *router) (struct{}, error) { return struct{}{}, r.speaker.Reset(address) })
	return err
}

func (d *daemon) Steer(ctx context.Context, req control.SteerRequest) (control.SteerResult, error) {
	if !d.running.Load() {
		return control.SteerResult{}, errStarting
	}
	if d.router.server == nil {
		return control.SteerResult{}, errors.New("this daemon is a box, which follows its route servers; give the command to them")
	}
	return d.router.server.Steer(ctx, d.do, req)
}

func (d *daemon) Exits(ctx context.Context) ([]control.Exit, error) {
	return ask(ctx, d, func(r *router) ([]control.Exit, error) {
		traffic, byAddress := r.ledger.Exits(time.Now()), map[netip.Addr]control.Exit{}
		for _, table := range r.tables {
			effect := r.effect(table)
			for _, e := range table.Exits() {
				state := r.judge.State(e.Address, health.Use{ToldDown: effect.Down[e.Address], Drained: effect.Drained[e.Address], Unused: e.Prefixes == 0})
				byAddress[e.Address] = control.Exit{Exit: e.Address, Locator: orNull(e.Locator), State: string(state), Prefixes: e.Prefixes, Origins: e.Origins}
			}
		}
		if r.server != nil {
			for _, hop := range r.server.Unresolved() {
				_, behindBox := r.server.Steering().Exits[hop]
				state := r.judge.State(hop, health.Use{Unresolved: !behindBox, ToldDown: true})
				byAddress[hop] = control.Exit{Exit: hop, Locator: byAddress[hop].Locator, State: string(state)}
			}
		}
		out := []control.Exit{}
		for _, address := range slices.SortedFunc(maps.Keys(byAddress), netip.Addr.Compare) {
			x := byAddress[address]
			if r.server != nil && r.cfg.RouteServer.Balance != nil {
				x.Capacity = r.cfg.RouteServer.Balance.Capacity[address]
			}
			x.Traffic = traffic[address]
			out = append(out, x)
		}
		return out, nil
	})
}

func (d *daemon) Top(ctx context.Context, req control.TopRequest) (control.Top, error) {
	return ask(ctx, d, func(r *router) (control.Top, error) {
		now := time.Now()
		origins, exits, since := r.ledger.Top(now)
		top := control.Top{Since: since, Origins: []control.TopOrigin{}, Exits: []control.TopExit{}}
		for _, asn := range busiest(origins, req.Limit, cmp.Compare) {
			top.Origins = append(top.Origins, control.TopOrigin{Origin: asn, Locator: orNull(r.ledger.Locator(asn)), Sampled: r.ledger.Estimated(asn), Traffic: origins[asn]})
		}
		for _, exit := range busiest(exits, req.Limit, netip.Addr.Compare) {
			table := cmp.Or(r.tableOf(exit), r.tables[0])
			top.Exits = append(top.Exits, control.TopExit{Exit: exit, Locator: orNull(table.ExitLocator(exit)), Traffic: exits[exit]})
		}
		if req.Reset {
			r.ledger.Reset(now)
		}
		return top, nil
	})
}

// busiest returns the keys with the most traffic; all of them if limit is 0.
func busiest[K comparable](traffic map[K]control.Traffic, limit int, tie func(a, b K) int) []K {
	keys := slices.SortedFunc(maps.Keys(traffic), func(a, b K) int {
		x, y := traffic[a], traffic[b]
		return cmp.Or(cmp.Compare(y.BitsPerSecond, x.BitsPerSecond), cmp.Compare(y.Bytes, x.Bytes), tie(a, b))
	})
	if limit > 0 && limit < len(keys) {
		return keys[:limit]
	}
	return keys
}
