// Package component defines what a feature implements, and what the daemon gives
// it. docs/internals/adding-a-feature.md walks through an example.
package component

import (
	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/offline/plan"
	"github.com/asnfwd/asnfwd/internal/offline/routerconfig"
)

// Feature describes one optional capability. Only Name is required.
type Feature struct {
	Name string
	// New makes the feature's part of a daemon, whether or not it is configured. It
	// runs before the daemon listens on anything, and is where routes are added.
	New func(*Host) (Component, error)

	// Config returns empty settings, for a configuration file to be read into.
	Config func() config.Section
	// Command returns the feature's command of the CLI.
	Command func() *cobra.Command
	// Plan returns the feature's flags and sections of `asnfwd plan`.
	Plan func() plan.Extension
	// RouterConfig adds to what `asnfwd router-config` prints for a session.
	RouterConfig func(*config.Config, *routerconfig.Session)
	// Topics are the control channel's topics whose messages the component gets.
	Topics []channel.Topic

	// StatusField is the feature's field in the JSON of `asnfwd status`. It is null
	// until the component sets it.
	StatusField string
	// Summary returns the feature's line in the text of `asnfwd status`, if any.
	Summary func(control.Status) string

	// Adapt changes the options of a box's datapath, also for `check` and `doctor`.
	Adapt func(*config.Config, *datapath.Options)
	// Check finds what would keep the feature from starting on this machine.
	Check func(*config.Config) error
	// Diagnose adds to the findings of `asnfwd doctor`.
	Diagnose func(*config.Config, *datapath.Diagnosis)
	// Cleanup removes what the feature left in the kernel.
	Cleanup func(*config.Config) error
}

// Component is a feature at work in a daemon.
type Component interface {
	// Handle acts on an event, and ignores those that it has no use for. It runs on
	// the daemon's loop, so it needs no locks and must not wait for slow I/O. Each
	// event says what an error does; if it says nothing, the error is logged.
	Handle(Event) error
}

// Features is a list of features, in the order in which they start.
type Features []Feature

// Load reads a configuration file that may have the keys of these features.
func (all Features) Load(path string) (*config.Config, error) {
	return config.Load(path, all.Sections()...)
}

// Sections returns empty settings for each feature that has any.
func (all Features) Sections() (sections []config.Section) {
	for _, f := range all {
		if f.Config != nil {
			sections = append(sections, f.Config())
		}
	}
	return sections
}

// Commands returns the features' commands.
func (all Features) Commands() (commands []*cobra.Command) {
	for _, f := range all {
		if f.Command != nil {
			commands = append(commands, f.Command())
		}
	}
	return commands
}

// PlanExtensions returns what the features add to `asnfwd plan`.
func (all Features) PlanExtensions() (extensions []plan.Extension) {
	for _, f := range all {
		if f.Plan != nil {
			extensions = append(extensions, f.Plan())
		}
	}
	return extensions
}

// RouterConfig lets each feature add to what `asnfwd router-config` prints.
func (all Features) RouterConfig(c *config.Config, s *routerconfig.Session) {
	for _, f := range all {
		if f.RouterConfig != nil {
			f.RouterConfig(c, s)
		}
	}
}
