package plan

import "net/netip"

// listed is how many entries the report's lists of examples and of largest
// origins and exits hold.
const listed = 10

// Report is what a plan found. Its JSON form is the output of plan --json.
type Report struct {
	Files []File `json:"files"`
	// Partial is set if some file could not be read to its end.
	Partial bool `json:"partial"`
	// Peers are the vantage points that hold routes, the largest first.
	Peers []Peer `json:"peers"`

	LocatorPrefix netip.Prefix `json:"locator_prefix"`
	Locators      string       `json:"locators"`
	MaxRoutes     int          `json:"max_routes"`

	Prefixes int `json:"prefixes"`
	Origins  int `json:"origins"`
	Exits    int `json:"exits"`

	// CoreRoutes is the sum of ExitLocators and OriginLocators.
	CoreRoutes     int `json:"core_routes"`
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

	WrongExit           int `json:"wrong_exit"`
	OriginOnlyWrongExit int `json:"origin_only_wrong_exit"`

	// How the prefixes travel; the three add up to Prefixes.
	ByOriginLocator int `json:"by_origin_locator"`
	ByExitLocator   int `json:"by_exit_locator"`
	Plain           int `json:"plain"`

	InRange Examples `json:"in_locator_range"`
	// Clashes are the host routes and exits in the range, which a route
	// server would refuse.
	Clashes Examples `json:"locator_clashes"`

	LargestOrigins []Origin `json:"largest_origins"`
	LargestExits   []Exit   `json:"largest_exits"`
	Without        *Without `json:"without,omitempty"`

	// reach[n] is how many prefixes the n largest origins' locators can carry.
	reach []int
}

// File tells what one input held.
type File struct {
	Name    string `json:"name"`
	Records int    `json:"records"`
	// Skipped counts what was not used, by reason.
	Skipped map[string]int `json:"skipped"`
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
	sizes := []size{
		{"every prefix, as today", r.Prefixes, false},
		{"best lossless aggregation (ORTC)", r.RoutesAggregated, false},
		{"origin and exit locators", r.RoutesWithOrigins, !exitsOnly && !limited},
	}
	if limited {
		sizes = append(sizes, size{"locators within max_routes", r.CoreRoutes, true})
	}
	return append(sizes, size{"exit locators alone", r.RoutesExitsOnly, exitsOnly})
}
