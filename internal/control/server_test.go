package control_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/control/controltest"
)

const request = "POST /v1/status HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n"

// stalls has what a client sends before it stops sending and reading.
var stalls = map[string]string{
	"nothing":         "",
	"half the header": "POST /v1/status HTTP/1.1\r\nHo",
	"no body":         request,
	"half a chunk":    "POST /v1/status HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n9\r\n{",
	"a GET, no body":  strings.Replace(request, "POST", "GET", 1),
	"idle":            request + "{}",
	"never reads":     strings.Replace(request, "status", "routes", 1) + "{}",
}

// serveEndless serves a daemon on both kinds of address that a real one has.
func serveEndless(t *testing.T) []net.Addr {
	socket, err := control.Listen(controltest.SocketPath(t), control.NewMux(new(endless)))
	must(t, err)
	t.Cleanup(func() { socket.Close() })
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	web := control.Serve(listener, control.NewMux(new(endless)))
	t.Cleanup(func() { web.Close() })
	return []net.Addr{socket.Addr(), web.Addr()}
}

func stall(t *testing.T, server net.Addr, text string) net.Conn {
	t.Helper()
	conn, err := net.Dial(server.Network(), server.String())
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	_, _ = io.WriteString(conn, text) // The server may have refused it already.
	return conn
}

// closedWithin reports whether the server closes a connection in time.
func closedWithin(conn net.Conn, d time.Duration) bool {
	_ = conn.SetReadDeadline(time.Now().Add(d))
	_, err := io.Copy(io.Discard, conn)
	return !errors.Is(err, os.ErrDeadlineExceeded)
}

func askStatus(ctx context.Context, server net.Addr) error {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, server.Network(), server.String())
	}}}
	req, _ := http.NewRequestWithContext(ctx, http.MethodPost, "http://a/v1/status", strings.NewReader("{}"))
	reply, err := client.Do(req)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	if err == nil && !strings.Contains(string(body), `"done":true`) {
		err = fmt.Errorf("got %s", body)
	}
	return err
}

func TestAnUnfinishedRequestIsClosed(t *testing.T) {
	t.Parallel()
	conns := map[string]net.Conn{}
	for _, server := range serveEndless(t) {
		for _, name := range []string{"nothing", "half the header", "no body", "half a chunk", "a GET, no body"} {
			conns[server.Network()+", "+name] = stall(t, server, stalls[name])
		}
	}
	for name, conn := range conns {
		if !closedWithin(conn, 40*time.Second) {
			t.Fatalf("%s: the connection is still open", name)
		}
	}
}

func TestStalledClientsNeitherUseUpDescriptorsNorLockOthersOut(t *testing.T) {
	const clients, allowed = 200, 128
	for name, text := range stalls {
		t.Run(name, func(t *testing.T) {
			before := openDescriptors(t)
			// Over loopback TCP, each endless reply would first fill megabytes of buffers.
			server := serveEndless(t)[map[bool]int{true: 0, false: 1}[name == "never reads" || name == "no body"]]
			for range clients {
				stall(t, server, text)
			}
			// The server accepts in order, so it has taken them all once it answers this.
			// It may refuse a few tries, while all its connections are still being answered.
			err := askStatus(t.Context(), server)
			for deadline := time.Now().Add(time.Minute); err != nil && time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
				err = askStatus(t.Context(), server)
			}
			const spare = 10 // for the listeners, and connections that are closing
			held := openDescriptors(t) - before - clients
			if err != nil || held > allowed+spare {
				t.Errorf("the server holds %d connections, and status gives %v", held, err)
			}
		})
	}
}

func openDescriptors(t *testing.T) int {
	entries, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	return len(entries)
}

func TestAWatchOutlastsTheRequestTimeout(t *testing.T) {
	t.Parallel()
	mux, release := http.NewServeMux(), make(chan struct{})
	control.Watch(mux, "/watch", func(ctx context.Context, _ control.None, each func(int) error) error {
		must(t, each(1))
		select {
		case <-release:
			return each(2)
		case <-ctx.Done():
			return ctx.Err()
		}
	})
	path := controltest.SocketPath(t)
	server, err := control.Listen(path, mux)
	must(t, err)
	defer server.Close()
	must(t, control.Receive(t.Context(), control.NewClient(path), "/watch", control.None{}, func(n int) error {
		if n == 1 {
			// The timeout has passed once a later connection has been closed by it.
			closedWithin(stall(t, server.Addr(), ""), time.Minute)
			close(release)
		}
		return nil
	}))
}
