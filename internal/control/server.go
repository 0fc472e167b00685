package control

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"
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
			handler.ServeHTTP(w, r)
		}),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       5 * time.Minute,
	}
	go func() {
		defer close(s.served)
		// Serve retries what can be retried, and so ends only with Close.
		_ = s.http.Serve(listener)
	}()
	return s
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
