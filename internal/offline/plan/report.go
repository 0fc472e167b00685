package plan

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// listed is how many entries the report's lists of examples and of largest
// origins and exits hold.
const listed = 10

// Report is what a plan found in one address family. Its JSON form is the output of plan --json.
//
//reference:json plan
type Report struct {
	Files   []File `json:"files"`   // the input files
	Partial bool   `json:"partial"` // true if some file could not be read to its end
	Peers   []Peer `json:"peers"`   // the peers that have routes in the dump, the largest first

	LocatorPrefix netip.Prefix `json:"locator_prefix"` // the locator range
	Locators      string       `json:"locators"`       // origin or exit, as given by --locators
	MaxRoutes     int          `json:"max_routes"`     // the limit given by --max-routes, or 0
	Nearest       bool         `json:"nearest"`        // true with --exits nearest

	Prefixes int `json:"prefixes"` // the number of prefixes, including those with an empty AS path
	Origins  int `json:"origins"`  // the number of ASes that originate a best path
	Exits    int `json:"exits"`    // the number of next hops of best paths

	TiedPrefixes   int `json:"tied_prefixes"`    // the number of prefixes with several best exits
	ExitSets       int `json:"exit_sets"`        // the number of distinct sets of such exits
	TiedWithoutSet int `json:"tied_without_set"` // the number of tied prefixes whose set does not fit --max-routes

	// CoreRoutes is the number of routes in the core: the sum of set, exit and origin locators.
	CoreRoutes     int `json:"core_routes"`
	SetLocators    int `json:"set_locators"`    // the number of set locators
	ExitLocators   int `json:"exit_locators"`   // the number of exit locators
	OriginLocators int `json:"origin_locators"` // the number of origin locators
	// StandbyLocators is the number of further locators that a running route server announces, for exits that are
	// only backups. At max_routes they replace the smallest origins' locators.
	StandbyLocators int     `json:"standby_locators"`
	Saving          float64 `json:"saving"` // the share of routes that the core is spared, from 0 to 1

	RoutesWithOrigins int `json:"routes_with_origins"` // the core's routes with origin locators and no limit
	RoutesExitsOnly   int `json:"routes_exits_only"`   // the core's routes with exit locators alone
	// RoutesAggregated is the size of the smallest prefix table that forwards every address as today (ORTC).
	RoutesAggregated int `json:"routes_aggregated"`
	RoutesNearest    int `json:"routes_nearest"` // the core's routes with --exits nearest

	// WrongExit is the number of prefixes that would change their exit. Anything but 0 is a bug, and makes the
	// exit status 1.
	WrongExit int `json:"wrong_exit"`
	// OriginOnlyWrongExit is the number that would change their exit if there were no exit locators.
	OriginOnlyWrongExit int `json:"origin_only_wrong_exit"`

	ByOriginLocator int `json:"by_origin_locator"` // the number of prefixes that use their origin's locator
	ByExitLocator   int `json:"by_exit_locator"`   // the number that use their exit's locator
	BySetLocator    int `json:"by_set_locator"`    // the number that use a set locator
	Plain           int `json:"plain"`             // the number that are not translated
	Discarded       int `json:"discarded"`         // the number that are discarded

	InRange Examples `json:"in_locator_range"` // the prefixes inside the locator range, which stay reachable
	// Clashes is the host routes and next hops inside the locator range, which a route server would reject.
	Clashes Examples `json:"locator_clashes"`

	LargestOrigins []Origin    `json:"largest_origins"`   // the ten origins with the most prefixes
	LargestExits   []Exit      `json:"largest_exits"`     // the ten exits with the most prefixes
	Without        *Without    `json:"without,omitempty"` // what the drain given by --without would do
	RPKI           *Validation `json:"rpki,omitempty"`    // what validation by --roas would do

	// Sections are what extensions have added. Each has a field of its own in JSON.
	Sections []Section `json:"-"`

	IPv6 *Report `json:"ipv6,omitempty"` // the report for IPv6, while the top level is for IPv4

	// reach[n] is how many prefixes the n largest origins' locators can carry.
	reach []int
}

// File tells what one input held.
type File struct {
	Name    string         `json:"name"`    // the file's name
	Records int            `json:"records"` // the number of records in it
	Skipped map[string]int `json:"skipped"` // the number of records that were not used, by reason
	// SkippedTables names the first few VRFs and address families that were not used.
	SkippedTables []string `json:"skipped_tables"`
	Forms         []string `json:"forms"`           // the formats that it is written in
	Notes         []string `json:"notes"`           // what those formats lack
	Warnings      []string `json:"warnings"`        // signs that the table may not be the intended one
	Error         string   `json:"error,omitempty"` // why reading stopped early, with --partial
}

// Peer is a BGP neighbor of the router that wrote the dump.
type Peer struct {
	Address netip.Addr `json:"address"` // the peer's address
	ASN     uint32     `json:"asn"`     // its AS number
	Routes  int        `json:"routes"`  // the number of its routes
}

// Origin is one of the largest origins.
type Origin struct {
	ASN      uint32      `json:"asn"`      // the origin's AS number
	Prefixes int         `json:"prefixes"` // the number of its prefixes
	Exits    int         `json:"exits"`    // the number of exits that they use
	Locator  *netip.Addr `json:"locator"`  // its locator, if the core holds one
}

// Exit is one of the largest exits.
type Exit struct {
	Address  netip.Addr `json:"address"`  // the exit's address
	Prefixes int        `json:"prefixes"` // the number of prefixes that use it
	Origins  int        `json:"origins"`  // the number of their origin ASes
	Locator  netip.Addr `json:"locator"`  // its exit locator
}

// Examples counts prefixes and keeps the first few.
type Examples struct {
	Prefixes int            `json:"prefixes"` // the number of prefixes
	Examples []netip.Prefix `json:"examples"` // the first ten of them
}

// noExamples has an empty list, which JSON shows as [] and not as null.
func noExamples() Examples { return Examples{Examples: []netip.Prefix{}} }

func (e *Examples) add(p netip.Prefix) {
	e.Prefixes++
	if len(e.Examples) < listed {
		e.Examples = append(e.Examples, p)
	}
}

// Without is what draining some exits would do.
type Without struct {
	Exits       []netip.Addr `json:"exits"`         // the exits that are drained
	Moved       int          `json:"moved"`         // the number of prefixes that move
	Moves       []Move       `json:"moves"`         // those prefixes, by old and new exit
	NoOtherExit Examples     `json:"no_other_exit"` // the prefixes that have no other exit, and stay
}

// Move is the prefixes that go from one exit to another.
type Move struct {
	From netip.Addr `json:"from"` // the exit before
	To   netip.Addr `json:"to"`   // the exit after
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
