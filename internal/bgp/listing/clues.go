package listing

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// NoRoutes is the error for a text without routes. It says what the text holds
// instead.
type NoRoutes struct {
	holds string
	// Empty is set if it is in a known form.
	Empty bool
}

func (e *NoRoutes) Error() string { return e.holds }

// mistakes are what people are likely to give instead of a table.
var mistakes = []struct {
	sign   *regexp.Regexp
	advice string
}{
	{regexp.MustCompile(`^TIME: `), "it is bgpdump's long format; use bgpdump -m, or the MRT file itself"},
	{regexp.MustCompile(`^\s*<rpc-reply`), "it is a router's XML; give the same command's text, or on Junos `show route protocol bgp | display json`"},
	{regexp.MustCompile(`^\s*<[!?a-zA-Z]`), "it looks like a web page or XML; check the download"},
	{regexp.MustCompile(`^version https://git-lfs`), "it is a Git LFS pointer; run `git lfs pull`"},
	{regexp.MustCompile(`^ *(Description +)?Neighbor +(V|Spk) +AS `), "it is a summary of BGP sessions; give the output of `show ip bgp`"},
	{regexp.MustCompile(`^(Codes: [A-Z] - |Source Codes:|IP Route Table for VRF)`), "it is `show ip route`, which has no AS paths; give the output of `show ip bgp`"},
	{regexp.MustCompile(`^BGP routing table entry for`), "it is the detailed view of single prefixes; give the output of `show ip bgp`"},
	{regexp.MustCompile(`^Groups: \d+ Peers: `), "it is a summary of BGP sessions; give the output of `show route protocol bgp`"},
	{regexp.MustCompile(`^Routing table: \S+\.inet`), "it is Junos's forwarding table, which has no AS paths; give the output of `show route protocol bgp`"},
	{regexp.MustCompile(`^(Route Table \((Router|Service)|BGP Summary$)`), "it is SR OS's route table or session summary, which has no AS paths; give the output of `show router bgp routes`"},
	{regexp.MustCompile(`^Network {2,}: `), "it is SR OS's detailed view; give the output of `show router bgp routes`, without `detail` or `hunt`"},
	{regexp.MustCompile(`Network +Next Hop +AS_PATH`), "it is GoBGP's `global rib`; give its MRT dump"},
	{regexp.MustCompile(`^(router bgp|protocol bgp|asn:) `), "it is a configuration; give a table, such as the output of `show ip bgp`"},
	{regexp.MustCompile(`^(ASN|URI),`), "it is a list of ROAs; give it with --roas, beside a table"},
}

var prefixLike = regexp.MustCompile(`(^|[\s|,;"])[\da-f]+[.:][\da-f.:]+/\d`)

// clues are gathered from the lines in no known form, to explain a file without
// routes.
type clues struct {
	first, advice string
	keys          []string
	// routeLike counts the lines that have a prefix and are no prompt.
	routeLike      int
	firstRouteLike string
}

func (c *clues) see(line string) {
	if c.first == "" {
		c.first = line
	}
	for _, m := range mistakes {
		if c.advice == "" && m.sign.MatchString(line) {
			c.advice = m.advice
		}
	}
	if prefixLike.MatchString(line) && !strings.Contains(line, "show ") && !strings.HasPrefix(line, "#") {
		c.routeLike++
		if c.routeLike == 1 {
			c.firstRouteLike = strings.TrimSpace(line)
		}
	}
}

func (c *clues) seeKey(key string) {
	const few = 5
	if len(c.keys) < few && !slices.Contains(c.keys, key) {
		c.keys = append(c.keys, key[:min(len(key), 40)])
	}
}

// verdict explains why a text gave no routes. It returns nil for an empty text, which
// is what a collector writes for a period without updates.
func (c *clues) verdict(forms []string, cause error) error {
	const wanted = "give an MRT dump, or the output of `show ip bgp`, Junos's `show route protocol bgp`, SR OS's `show router bgp routes`, BIRD's `show route all`, bgpdump -m, bgpreader or BGPKIT"
	switch {
	case len(forms) > 0:
		return &NoRoutes{fmt.Sprintf("it is %s of an empty table", strings.Join(forms, " and ")), true}
	case c.advice != "":
		return &NoRoutes{holds: c.advice}
	case slices.Contains(c.keys, "roas"):
		return &NoRoutes{holds: "it is a list of ROAs; give it with --roas, beside a table"}
	case slices.Contains(c.keys, "TABLE_vrf"):
		return &NoRoutes{holds: "it is NX-OS's JSON; give the text of `show bgp all`"}
	case c.keys != nil:
		return &NoRoutes{holds: fmt.Sprintf("it is JSON with the keys %q and no BGP routes; give FRR's `show bgp all json`, EOS's `show ip bgp | json` or Junos's `show route protocol bgp | display json`", c.keys)}
	case cause != nil:
		return &NoRoutes{holds: fmt.Sprintf("%v; %s", cause, wanted)}
	case c.first != "":
		return &NoRoutes{holds: fmt.Sprintf("it starts with %.40q; %s", c.first, wanted)}
	}
	return nil
}
