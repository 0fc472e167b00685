package page

import (
	"cmp"
	"os"
	"time"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
)

// Feature is the status page, at / of the `http` address.
var Feature = component.Feature{
	Name:   "page",
	Config: func() config.Section { return new(settings) },
	New: func(h *component.Host) (component.Component, error) {
		name, _ := os.Hostname()
		if h.Config.RouterID.IsValid() {
			name = h.Config.RouterID.String()
		}
		p := &page{name: cmp.Or(h.Config.Name, name), daemon: h.Daemon, features: h.Ask, now: time.Now}
		if config.SectionOf[settings](h.Config).On {
			h.Web.Handle("GET /", p.handler())
		}
		return p, nil
	},
}

// Handle ignores every event: the page asks the daemon when somebody looks.
func (*page) Handle(component.Event) error { return nil }

type settings struct{ On bool }

func (s *settings) Keys(c *config.Config) config.Keys {
	return config.Keys{
		// http_page: Also serve the status page on the `http` address. Default: `false`.
		"http_page": func(v config.Value) {
			s.On = v.Boolean()
			if s.On && c.HTTP == "" {
				v.Failf("the page has no address; add a top-level line such as \"http: 127.0.0.1:9179\"")
			}
		},
	}
}

func (s *settings) NeedsRestart(next *config.Config) []string {
	if *s == *config.SectionOf[settings](next) {
		return nil
	}
	return []string{"http_page"}
}
