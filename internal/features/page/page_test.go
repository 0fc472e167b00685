package page

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/component/componenttest"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/control/controltest"
)

func ask(h http.Handler, method, target string) (int, string) {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(method, target, nil))
	return w.Code, w.Body.String()
}

func handlerFor(name string, d control.Daemon) http.Handler {
	noFeatures := func(context.Context, component.Event) error { return nil }
	return (&page{name: name, daemon: d, features: noFeatures, now: time.Now}).handler()
}

func TestThePageIsServedOnlyWhenAskedFor(t *testing.T) {
	const server = "asn: 65000\nrouter_id: 10.0.0.1\nroute_server: {}\n"
	for more, want := range map[string]int{"http: 127.0.0.1:9179": 404, "http: 127.0.0.1:9179\nhttp_page: true": 200} {
		code, body := ask(componenttest.Start(t, Feature, server+more).Web, "GET", "/")
		if code != want || code == 200 && !strings.Contains(body, "<span>10.0.0.1</span>") {
			t.Errorf("%q: %d, want %d:\n%s", more, code, want, body)
		}
	}
	if _, err := config.Parse([]byte(server+"http_page: true"), "/", new(settings)); err == nil || !strings.Contains(err.Error(), "the page has no address") {
		t.Errorf("without http: %v", err)
	}
}

func TestTextStaysText(t *testing.T) {
	const markup = `<img src=x onerror="alert(1)">`
	d := &controltest.Daemon{
		State: control.Status{
			Waiting: markup, Version: markup, Warnings: []string{markup}, Counters: map[string]uint64{"drop_" + markup: 1},
			Neighbors: []control.Neighbor{{LastError: markup}},
		},
		Answer: control.Lookup{Reason: markup},
	}
	h := (&page{name: markup, daemon: d, now: time.Now, features: func(_ context.Context, e component.Event) error {
		e.(*component.Page).Sections = []component.Section{{ID: markup, Title: markup, Columns: []string{markup}, Rows: [][]component.Cell{{{Text: markup, Tone: markup}}}}}
		return nil
	}}).handler()
	code, body := ask(h, "GET", "/?lookup=192.0.2.1")
	if code != http.StatusOK || strings.Contains(body, "<img") || strings.Count(body, "&lt;img") < 12 {
		t.Errorf("%d:\n%s", code, body)
	}
}

func TestIPv6IsShownBesideIPv4(t *testing.T) {
	d := &controltest.Daemon{State: control.Status{
		Neighbors: []control.Neighbor{{Received: 1000}},
		IPv6:      &control.Family{Prefixes: 154063, Neighbors: []control.Neighbor{{Received: 234}}, Counters: map[string]uint64{"drop_core_too_narrow": 1}},
	}}
	_, body := ask(handlerFor("box", d), "GET", "/")
	for _, want := range []string{"<h2>IPv6</h2>", "154,063", "1,234", "drop_core_too_narrow (IPv6)", "1320 or more"} {
		if !strings.Contains(body, want) {
			t.Errorf("no %q in:\n%s", want, body)
		}
	}
}

func TestItOnlyReads(t *testing.T) {
	d := &controltest.Daemon{State: control.Status{Ready: true}}
	h := handlerFor("rs", d)
	for request, want := range map[string]int{"GET /": 200, "GET /page.js": 200, "POST /": 405, "GET /page.html": 404, "GET /v1/steer": 404} {
		method, target, _ := strings.Cut(request, " ")
		code, _ := ask(h, method, target)
		if code != want {
			t.Errorf("%s: %d, want %d", request, code, want)
		}
	}
	req := d.LastRequest()
	if req != (control.TopRequest{Limit: topOrigins}) {
		t.Errorf("it asked %+v", req)
	}
	d.Err = errors.New("stuck")
	code, body := ask(handlerFor("rs", d), "GET", "/")
	if code != http.StatusServiceUnavailable || !strings.Contains(body, "stuck") {
		t.Errorf("%d: %s", code, body)
	}
}

func TestManyViewersAskOnce(t *testing.T) {
	now, asked := time.Unix(1e9, 0), 0
	d := &controltest.Daemon{State: control.Status{Ready: true}}
	for i := range 1000 {
		d.AllExits = append(d.AllExits, control.Exit{Exit: netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), State: "up"})
	}
	d.AllExits[999].State = "down"
	p := &page{daemon: d, now: func() time.Time { return now }, features: func(context.Context, component.Event) error {
		asked++
		return nil
	}}
	h, body := p.handler(), ""
	for range 20 {
		_, body = ask(h, "GET", "/")
		now = now.Add(freshFor / 10)
	}
	if asked != 2 || len(p.history) != maxCharts || len(body) > 64<<10 || !strings.Contains(body, "exit 10.0.3.231 is down") {
		t.Errorf("asked %d times, keeps %d exits, and sends %d bytes", asked, len(p.history), len(body))
	}
}

func TestAChartLeavesAGapWhereNobodyLooked(t *testing.T) {
	at := func(seconds int64) time.Time { return time.Unix(seconds, 0) }
	got := draw([]sample{{at(0), 0}, {at(10), 500}, {at(90), 1000}, {at(100), 1000}})
	want := chart{
		Line: "M0.0 60.0L0.0 60.0L30.0 33.0M270.0 6.0L270.0 6.0L300.0 6.0",
		Area: "M0.0 60L0.0 60.0L30.0 33.0V60ZM270.0 60L270.0 6.0L300.0 6.0V60Z",
		Top:  "1 kbit/s", Span: "1m40s",
	}
	if got != want {
		t.Errorf("got %+v", got)
	}
}

func TestABorderShowsPathsAndNoCore(t *testing.T) {
	d := &controltest.Daemon{
		State:  control.Status{NoLocators: true, Prefixes: 1234},
		Answer: control.Lookup{Paths: []control.Path{{Best: true}, {Route: control.Route{Path: "65300 <b>"}, LostOn: new("local_pref")}}},
	}
	_, body := ask(handlerFor("border", d), "GET", "/?lookup=192.0.2.1")
	for text, want := range map[string]bool{"1,234": true, ">best<": true, "lost on local_pref": true, "65300 &lt;b&gt;": true, "core routes": false, "saved so far": false} {
		if strings.Contains(body, text) != want {
			t.Errorf("%q should be there: %v\n%s", text, want, body)
		}
	}
}
