// Package page is the status page. It is rendered here, so it reads the same
// without its script, which only keeps it fresh. Nothing here changes the
// daemon's state, and nothing runs while nobody looks.
package page

import (
	"bytes"
	"context"
	"embed"
	"html/template"
	"net/http"
	"sync"
	"time"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

const (
	askTimeout = 8 * time.Second
	// However many look, the daemon is asked once in freshFor. Ranking the
	// origins is the one question whose cost grows with the table.
	freshFor    = time.Second
	topFreshFor = 5 * time.Second
	topOrigins  = 10

	// policy forbids every request to another server, and any script or style
	// that text from a neighbor could smuggle in.
	policy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

//go:embed page.html page.css page.js icon.svg
var files embed.FS

type page struct {
	name     string
	daemon   control.Daemon
	features func(context.Context, component.Event) error
	template *template.Template
	now      func() time.Time

	mu      sync.Mutex
	view    *view
	top     control.Top
	topAt   time.Time
	history history
}

// handler serves the page. It refers to its other files by relative paths, so a
// proxy may put it under any directory.
func (p *page) handler() http.Handler {
	p.template = template.Must(template.ParseFS(files, "page.html"))
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", p.serve)
	for _, name := range []string{"page.css", "page.js", "icon.svg"} {
		mux.Handle("GET /"+name, http.FileServerFS(files))
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

func (p *page) serve(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), askTimeout)
	defer cancel()
	v, err := p.current(ctx)
	if err != nil {
		http.Error(w, "not answering: "+err.Error(), http.StatusServiceUnavailable)
		return
	}
	v.Query = r.URL.Query().Get("lookup")
	if v.Query != "" {
		v.Lookup = p.lookup(ctx, v.Query)
	}
	var body bytes.Buffer
	if err := p.template.Execute(&body, v); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	// If this fails the browser has gone.
	_, _ = body.WriteTo(w)
}

func (p *page) lookup(ctx context.Context, query string) *answer {
	address, err := config.ParseAddress(query)
	if err != nil {
		return &answer{Error: err.Error()}
	}
	l, err := p.daemon.Lookup(ctx, address)
	if err != nil {
		return &answer{Error: err.Error()}
	}
	return &answer{Facts: l.Facts(), Paths: pathSection(l.Paths)}
}

func (p *page) current(ctx context.Context) (view, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.view != nil && p.now().Sub(p.view.at) < freshFor {
		return *p.view, nil
	}
	status, err := p.daemon.Status(ctx)
	if err != nil {
		return view{}, err
	}
	now := p.now()
	v := newView(p.name, status, now)
	// A daemon that is starting answers nothing else, and says so in its status.
	missing := func(what string, err error) {
		if err != nil && status.Ready {
			v.Warnings = append(v.Warnings, "this page lacks "+what+": "+err.Error())
		}
	}
	exits, err := p.daemon.Exits(ctx)
	missing("the exits", err)
	v.showExits(exits, &p.history)
	if now.Sub(p.topAt) >= topFreshFor {
		p.top, err = p.daemon.Top(ctx, control.TopRequest{Limit: topOrigins})
		missing("the busiest origins", err)
		if err == nil {
			p.topAt = now
		}
	}
	features := component.Page{Remedies: map[string]string{}}
	missing("a section", p.features(ctx, &features))
	v.Sections = append([]component.Section{originSection(p.top), steeringSection(status.Steering), dropSection(status, features.Remedies)}, features.Sections...)
	v.summarize(status)
	if ctx.Err() == nil {
		p.view = v
	}
	return *v, nil
}
