// Package offload fills a small router's table with the routes that carry the most
// bytes, so that only the rest of its traffic crosses a box.
package offload

import (
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/features/offload/preview"
)

// Feature is `plan --offload`.
var Feature = component.Feature{Name: "offload", Plan: preview.New}
