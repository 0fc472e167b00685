// Package rtrclient follows RPKI caches over RTR (RFC 8210).
package rtrclient

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/roa"
	"github.com/asnfwd/asnfwd/internal/wake"
)

const (
	dialTimeout = 10 * time.Second
	// A cache that is down is tried at growing intervals, up to maxBackoff.
	minBackoff = 500 * time.Millisecond
	maxBackoff = 30 * time.Second
)

// Client holds the ROAs of the caches that answer. When none does, it keeps the
// last ones until they expire (RFC 8210, sections 6 and 10).
type Client struct {
	log     *slog.Logger
	changed chan struct{}
	running sync.WaitGroup

	mu      sync.Mutex
	caches  []*cache
	table   *roa.Table
	sources []*roa.Table // the tables that table was merged from
	expires time.Time
	expiry  *time.Timer
}

type cache struct {
	address string
	stop    context.CancelFunc

	// The Client's lock guards these. table is nil while the cache is down.
	table     *roa.Table
	expires   time.Time
	tried     bool
	lastError string
}

// Snapshot is the state of a Client at one moment.
type Snapshot struct {
	// Table is nil before the first answer, and once the ROAs have expired.
	Table   *roa.Table
	Expires time.Time
	// Settled is set once there are ROAs, or every cache has failed.
	Settled bool
	Caches  []CacheState
}

// CacheState tells how one cache is doing.
type CacheState struct {
	Address   string
	Up        bool
	ROAs      int
	LastError string
}

// NewClient returns a client with no cache. It must be closed.
func NewClient(log *slog.Logger) *Client {
	return &Client{log: log, changed: make(chan struct{}, 1)}
}

// Changed receives when the Snapshot may have changed.
func (c *Client) Changed() <-chan struct{} { return c.changed }

// SetCaches names the caches to follow, as host:port. The ROAs of removed
// caches stay until a new cache has answered.
func (c *Client) SetCaches(addresses []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.caches
	c.caches = nil
	for _, address := range addresses {
		i := slices.IndexFunc(old, func(k *cache) bool { return k.address == address })
		if i >= 0 {
			c.caches = append(c.caches, old[i])
			old = slices.Delete(old, i, i+1)
			continue
		}
		ctx, stop := context.WithCancel(context.Background())
		k := &cache{address: address, stop: stop}
		c.caches = append(c.caches, k)
		c.running.Go(func() { c.follow(ctx, k) })
	}
	for _, k := range old {
		k.stop()
	}
	c.merge()
}

// Close ends every session.
func (c *Client) Close() {
	c.SetCaches(nil)
	c.running.Wait()
}

// Snapshot returns the current state.
func (c *Client) Snapshot() Snapshot {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := Snapshot{Table: c.table, Expires: c.expires}
	s.Settled = c.table != nil || !slices.ContainsFunc(c.caches, func(k *cache) bool { return !k.tried })
	for _, k := range c.caches {
		s.Caches = append(s.Caches, CacheState{k.address, k.table != nil, k.table.Len(), k.lastError})
	}
	return s
}

// merge works out the table after any change. A lost cache's ROAs go at once if
// another cache answers, since a ROA could otherwise outlive its revocation.
func (c *Client) merge() {
	var sources []*roa.Table
	var expires time.Time
	now := time.Now()
	for _, k := range c.caches {
		if k.table != nil && k.expires.After(now) {
			sources = append(sources, k.table)
			if k.expires.After(expires) {
				expires = k.expires
			}
		}
	}
	switch {
	case len(sources) > 0:
		c.expires = expires
		if !slices.Equal(sources, c.sources) {
			c.table, c.sources = union(sources), sources
		}
	case len(c.caches) == 0:
		c.table, c.sources = nil, nil
	case c.table != nil && !c.expires.After(now):
		c.log.Warn("the ROAs have expired, so every route now counts as not found")
		c.table, c.sources = nil, nil
	}
	if c.expiry != nil {
		c.expiry.Stop()
	}
	if c.table != nil {
		c.expiry = time.AfterFunc(time.Until(c.expires), func() { c.update(func() {}) })
	}
	wake.Signal(c.changed)
}

func union(tables []*roa.Table) *roa.Table {
	if len(tables) == 1 {
		return tables[0]
	}
	var roas []roa.ROA
	for _, t := range tables {
		roas = append(roas, t.All()...)
	}
	return roa.NewTable(roas)
}

func (c *Client) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
	c.merge()
}

func (c *Client) follow(ctx context.Context, k *cache) {
	version, known, backoff := uint8(1), defaultTimers, minBackoff
	// A cache that answers and then breaks the protocol would be asked for all its
	// ROAs again and again, so an answer does not reset this second backoff.
	faultBackoff := minBackoff
	for {
		s, began := &session{version: version, timers: known}, time.Now()
		err := s.dial(ctx, k.address, func() {
			backoff = minBackoff
			c.update(func() {
				if k.table == nil {
					c.log.Info("RPKI cache is up", "cache", k.address, "roas", s.table.Len())
				}
				k.table, k.expires, k.tried, k.lastError = s.table, time.Now().Add(s.timers.expire), true, ""
			})
		})
		if ctx.Err() != nil {
			return
		}
		if errors.Is(err, errOlderVersion) {
			version = 0
			continue
		}
		c.update(func() {
			if k.lastError == "" {
				c.log.Warn("RPKI cache is down", "cache", k.address, "error", describe(err))
			}
			k.table, k.tried, k.lastError = nil, true, describe(err)
		})
		if time.Since(began) > maxBackoff {
			faultBackoff = minBackoff
		}
		wait := backoff
		if errors.As(err, new(fault)) {
			wait, faultBackoff = faultBackoff, min(2*faultBackoff, maxBackoff)
		}
		version, known, backoff = 1, s.timers, min(2*backoff, maxBackoff)
		select {
		case <-ctx.Done():
			return
		case <-time.After(min(wait, s.timers.retry)):
		}
	}
}

func (s *session) dial(ctx context.Context, address string, synced func()) (err error) {
	dialer := net.Dialer{Timeout: dialTimeout}
	if s.conn, err = dialer.DialContext(ctx, "tcp", address); err != nil {
		return err
	}
	defer s.conn.Close()
	defer context.AfterFunc(ctx, func() { s.conn.Close() })()
	return s.run(synced)
}
