package plan

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// listed is how many entries the report's lists of examples and of largest
// origins and exits hold.
const listed = 10

// Report is what a plan found in one address family. Its JSON form is the output of plan --json.
type Report struct {
	Files []File `json:"files"`
	// Partial is set if some file could not be read to its end.
	Partial bool `json:"partial"`
	// Peers are the vantage points that hold routes, the largest first.
	Peers []Peer `json:"peers"`

	LocatorPrefix netip.Prefix `json:"locator_prefix"`
	Locators      string       `json:"locators"`
	MaxRoutes     int          `json:"max_routes"`
	Nearest       bool         `json:"nearest"`

	Prefixes int `json:"prefixes"`
	Origins  int `json:"origins"`
	Exits    int `json:"exits"`

	// TiedPrefixes have several best exits, in ExitSets distinct sets. With
	// Nearest, TiedWithoutSet are those whose set does not fit MaxRoutes.
	TiedPrefixes   int `json:"tied_prefixes"`
	ExitSets       int `json:"exit_sets"`
	TiedWithoutSet int `json:"tied_without_set"`

	// CoreRoutes is the sum of the next three.
	CoreRoutes     int `json:"core_routes"`
	SetLocators    int `json:"set_locators"`
	ExitLocators   int `json:"exit_locators"`
	OriginLocators int `json:"origin_locators"`
	// StandbyLocators are for exits that offer routes but are nowhere the
	// best. A running route server announces them besides CoreRoutes or, at
	// MaxRoutes, in place of the smallest origins'.
	StandbyLocators int `json:"standby_locators"`
	// Saving is the share of routes that the core is spared, from 0 to 1.
	Saving float64 `json:"saving"`

	// The sizes to choose from, whatever the settings.
	RoutesWithOrigins int `json:"routes_with_origins"`
	RoutesExitsOnly   int `json:"routes_exits_only"`
	RoutesAggregated  int `json:"routes_aggregated"`
	// RoutesNearest is CoreRoutes as it is, or would be, with Nearest.
	RoutesNearest int `json:"routes_nearest"`

	WrongExit           int `json:"wrong_exit"`
	OriginOnlyWrongExit int `json:"origin_only_wrong_exit"`

	// How the prefixes travel; these add up to Prefixes.
	ByOriginLocator int `json:"by_origin_locator"`
	ByExitLocator   int `json:"by_exit_locator"`
	BySetLocator    int `json:"by_set_locator"`
	Plain           int `json:"plain"`
	Discarded       int `json:"discarded"`

	InRange Examples `json:"in_locator_range"`
	// Clashes are the host routes and exits in the range, which a route
	// server would refuse.
	Clashes Examples `json:"locator_clashes"`

	LargestOrigins []Origin    `json:"largest_origins"`
	LargestExits   []Exit      `json:"largest_exits"`
	Without        *Without    `json:"without,omitempty"`
	RPKI           *Validation `json:"rpki,omitempty"`

	// Sections are what extensions have added. Each has a field of its own in JSON.
	Sections []Section `json:"-"`

	// IPv6 is set in the report of IPv4.
	IPv6 *Report `json:"ipv6,omitempty"`

	// reach[n] is how many prefixes the n largest origins' locators can carry.
	reach []int
}

// File tells what one input held.
type File struct {
	Name    string `json:"name"`
	Records int    `json:"records"`
	// Skipped counts what was not used, by reason.
	Skipped map[string]int `json:"skipped"`
	// SkippedTables names the first few VRFs and address families that were not used.
	SkippedTables []string `json:"skipped_tables"`
	// Forms names what it was written in. Notes say what those forms lack, and
	// Warnings where the table may not be the one that was meant.
	Forms    []string `json:"forms"`
	Notes    []string `json:"notes"`
	Warnings []string `json:"warnings"`
	// Error says why a partial plan stopped reading the file.
	Error string `json:"error,omitempty"`
}

// Peer is a BGP neighbor of the router that wrote the dump.
type Peer struct {
	Address netip.Addr `json:"address"`
	ASN     uint32     `json:"asn"`
	Routes  int        `json:"routes"`
}

// Origin is one of the largest origins.
type Origin struct {
	ASN      uint32 `json:"asn"`
	Prefixes int    `json:"prefixes"`
	Exits    int    `json:"exits"`
	// Locator is nil if the core has none for this origin.
	Locator *netip.Addr `json:"locator"`
}

// Exit is one of the largest exits.
type Exit struct {
	Address  netip.Addr `json:"address"`
	Prefixes int        `json:"prefixes"`
	Origins  int        `json:"origins"`
	Locator  netip.Addr `json:"locator"`
}

// Examples counts prefixes and keeps the first few.
type Examples struct {
	Prefixes int            `json:"prefixes"`
	Examples []netip.Prefix `json:"examples"`
}

// noExamples has an empty list, which JSON shows as [] and not as null.
func noExamples() Examples { return Examples{Examples: []netip.Prefix{}} }

func (e *Examples) add(p netip.Prefix) {
	if e.Prefixes++; len(e.Examples) < listed {
		e.Examples = append(e.Examples, p)
	}
}

// Without is what draining some exits would do.
type Without struct {
	Exits []netip.Addr `json:"exits"`
	Moved int          `json:"moved"`
	Moves []Move       `json:"moves"`
	// NoOtherExit are the prefixes that would stay where they are.
	NoOtherExit Examples `json:"no_other_exit"`
}

// Move is the prefixes that go from one exit to another.
type Move struct {
	From netip.Addr `json:"from"`
	To   netip.Addr `json:"to"`
	Examples
}

// size is one way to fill the core's table, for the text and the page alike.
type size struct {
	Name   string
	Routes int
	Chosen bool
}

func (r *Report) sizes() []size {
	exitsOnly := r.Locators == "exit"
	limited := !exitsOnly && r.CoreRoutes != r.RoutesWithOrigins
	origins, exits := "origin and exit locators", "exit locators alone"
	if r.SetLocators > 0 {
		origins, exits = "origin, exit and set locators", "exit and set locators alone"
	}
	sizes := []size{
		{"every prefix, as today", r.Prefixes, false},
		{"best lossless aggregation (ORTC)", r.RoutesAggregated, false},
		{origins, r.RoutesWithOrigins, !exitsOnly && !limited},
	}
	if limited {
		sizes = append(sizes, size{"locators within max_routes", r.CoreRoutes, true})
	}
	return append(sizes, size{exits, r.RoutesExitsOnly, exitsOnly})
}

// families returns the reports of the families that have routes, or that of IPv4.
func (r *Report) families() []*Report {
	held := func(r *Report) bool { return r != nil && len(r.Peers) > 0 }
	switch {
	case !held(r.IPv6):
		return []*Report{r}
	case !held(r):
		return []*Report{r.IPv6}
	}
	return []*Report{r, r.IPv6}
}

// Family names the report's address family.
func (r *Report) Family() string { return wire.FamilyOf(r.LocatorPrefix.Addr()).String() }

// Way is one way across the core, for the text and the page alike.
type Way struct {
	Name, Class string
	Prefixes    int
}

// Ways leaves out those that only some tables have.
func (r *Report) Ways() []Way {
	ways := []Way{{"by their origin's locator", "origin", r.ByOriginLocator}, {"by their exit's locator", "exit", r.ByExitLocator}}
	if r.Nearest {
		ways = append(ways, Way{"by their set's locator", "set", r.BySetLocator})
	}
	if r.Discarded > 0 {
		ways = append(ways, Way{"not at all (discarded)", "discard", r.Discarded})
	}
	return append(ways, Way{"plain (our own routes)", "plain", r.Plain})
}
