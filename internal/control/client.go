package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"syscall"
	"time"
)

// answerTimeout bounds the wait for a reply to begin, not its length.
const answerTimeout = time.Minute

// Client is a Daemon at the other end of a control socket. It keeps no
// connection open between calls.
type Client struct {
	path string
	http http.Client
}

var _ Daemon = (*Client)(nil)

// NewClient returns a client of the socket at path.
func NewClient(path string) *Client {
	return &Client{path, http.Client{Transport: &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", path)
		},
		DisableKeepAlives:     true,
		ResponseHeaderTimeout: answerTimeout,
	}}}
}

// Status implements Daemon.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return Call[Status](ctx, c, statusPath, None{})
}

// Lookup implements Daemon.
func (c *Client) Lookup(ctx context.Context, address netip.Addr) (Lookup, error) {
	return Call[Lookup](ctx, c, lookupPath, address)
}

// Routes implements Daemon.
func (c *Client) Routes(ctx context.Context, req RoutesRequest, each func(Route) error) error {
	return Receive(ctx, c, routesPath, req, each)
}

// ResetNeighbor implements Daemon.
func (c *Client) ResetNeighbor(ctx context.Context, address netip.Addr) error {
	_, err := Call[None](ctx, c, resetPath, address)
	return err
}

// Exits implements Daemon.
func (c *Client) Exits(ctx context.Context) ([]Exit, error) {
	return Call[[]Exit](ctx, c, exitsPath, None{})
}

// Steer implements Daemon.
func (c *Client) Steer(ctx context.Context, req SteerRequest) (SteerResult, error) {
	return Call[SteerResult](ctx, c, steerPath, req)
}

// Top implements Daemon.
func (c *Client) Top(ctx context.Context, req TopRequest) (Top, error) {
	return Call[Top](ctx, c, topPath, req)
}

// Call asks a route that was added with Answer.
func Call[R any](ctx context.Context, c *Client, path string, req any) (result R, err error) {
	err = Receive(ctx, c, path, req, func(r R) error {
		result = r
		return nil
	})
	return result, err
}

// Receive asks a route that was added with Stream, and calls each for every result.
func Receive[R any](ctx context.Context, c *Client, path string, req any, each func(R) error) error {
	body, err := json.Marshal(req)
	if err != nil {
		return err
	}
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://localhost"+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	reply, err := c.http.Do(post)
	if err != nil {
		return c.explain(err)
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		return fmt.Errorf("the daemon on %s answered %q; if asnfwd was upgraded, restart it", c.path, reply.Status)
	}
	for dec := json.NewDecoder(reply.Body); ; {
		var l line[R]
		switch err := dec.Decode(&l); {
		case err != nil:
			return c.explain(err)
		case l.Error != "":
			return errors.New(l.Error)
		case l.Done:
			return nil
		case l.Result != nil:
			if err := each(*l.Result); err != nil {
				return err
			}
		}
	}
}

func (c *Client) explain(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("no daemon is running on %s; start one with \"asnfwd run\", or name its socket with --socket", c.path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("permission denied on %s; run this as the daemon's user, or with sudo", c.path)
	}
	return fmt.Errorf("no complete answer from the daemon on %s (%w); see its log", c.path, err)
}
