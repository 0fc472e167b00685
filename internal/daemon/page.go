package daemon

import (
	"cmp"
	"net/http"
	"os"

	"github.com/asnfwd/asnfwd/internal/features/page"
)

// page returns the status page, or nil while it is off.
func (d *daemon) page() http.Handler {
	if !d.initial.HTTPPage {
		return nil
	}
	name, _ := os.Hostname()
	if id := d.initial.RouterID; id.IsValid() {
		name = id.String()
	}
	return page.Handler(cmp.Or(d.initial.Name, name), d, d.fabricSections)
}
