// Package features lists the optional capabilities, each of which has a folder
// here. Nothing else imports those folders, so deleting one and its two lines
// below removes it from the program.
package features

import (
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/features/bfd"
	"github.com/asnfwd/asnfwd/internal/features/carry"
	"github.com/asnfwd/asnfwd/internal/features/fabric"
	"github.com/asnfwd/asnfwd/internal/features/filter"
	"github.com/asnfwd/asnfwd/internal/features/firewall"
	"github.com/asnfwd/asnfwd/internal/features/offload"
	"github.com/asnfwd/asnfwd/internal/features/page"
	"github.com/asnfwd/asnfwd/internal/features/rpki"
	"github.com/asnfwd/asnfwd/internal/features/sflow"
)

// All is every feature, in the order in which they start.
var All = component.Features{
	firewall.Feature,
	rpki.Feature,
	fabric.Feature,
	carry.Feature,
	filter.Feature,
	offload.Feature,
	bfd.Feature,
	sflow.Feature,
	page.Feature,
}
