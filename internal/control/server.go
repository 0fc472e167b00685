package control

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/http"
	"sync"
	"time"
)

// The limits keep clients from using up the descriptors that BGP needs.
const (
	maxConnections = 128
	// readTimeout is for a whole request, header and body.
	readTimeout = 10 * time.Second
	// writeTimeout is for a reply over TCP. The control socket has none, because its
	// replies go to pagers and watchers, and only the daemon's own user can open it.
	writeTimeout = 30 * time.Second
	idleTimeout  = 5 * time.Minute
	maxRequest   = 1 << 16
)

// Server answers HTTP requests on one listener until it is closed.
type Server struct {
	listener net.Listener
	http     *http.Server
	cancel   context.CancelFunc
	served   chan struct{}
	// busy is held shared by each request, so that Close can wait for them all.
	busy sync.RWMutex
}

type connKey struct{}

// Serve takes over the listener and answers on it with handler.
func Serve(listener net.Listener, handler http.Handler) *Server {
	ctx, cancel := context.WithCancel(context.Background())
	s := &Server{listener: listener, cancel: cancel, served: make(chan struct{})}
	s.http = &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s.busy.RLock()
			defer s.busy.RUnlock()
			if ctx.Err() != nil {
				http.Error(w, "the daemon is stopping", http.StatusServiceUnavailable)
				return
			}
			handleWhole(handler, w, r)
		}),
		BaseContext:    func(net.Listener) context.Context { return ctx },
		ConnContext:    func(ctx context.Context, c net.Conn) context.Context { return context.WithValue(ctx, connKey{}, c) },
		ReadTimeout:    readTimeout,
		IdleTimeout:    idleTimeout,
		MaxHeaderBytes: maxRequest,
	}
	if listener.Addr().Network() != "unix" {
		s.http.WriteTimeout = writeTimeout
	}
	go func() {
		defer close(s.served)
		// Serve retries what can be retried, and so ends only with Close.
		_ = s.http.Serve(&limitedListener{Listener: listener})
	}()
	return s
}

// handleWhole calls the handler only once the whole request has arrived, so that a
// handler never waits for a client's body.
func handleWhole(handler http.Handler, w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRequest))
	if err != nil {
		w.Header().Set("Connection", "close")
		http.Error(w, "the request is unfinished or too large", http.StatusBadRequest)
		return
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	c := r.Context().Value(connKey{}).(*conn)
	c.setAnswering(true)
	defer c.setAnswering(false)
	handler.ServeHTTP(w, r)
}

// Addr returns the address that the server listens on.
func (s *Server) Addr() net.Addr { return s.listener.Addr() }

// Close ends the requests in progress and waits for them. After it returns,
// the handler is not called again.
func (s *Server) Close() error {
	s.cancel()
	err := s.http.Close()
	<-s.served
	s.busy.Lock()
	defer s.busy.Unlock()
	return err
}
