package config

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/asnfwd/asnfwd/internal/human"
)

// homes says where a key belongs, for one that is indented wrongly.
var homes = []struct {
	place string
	keys  []string
}{
	{"at the top level, not indented", strings.Fields("name asn router_id locator_prefix locator_prefix6 control_socket state_dir http http_page log_level log_format rpki bgp route_server box relay")},
	{"under bgp", strings.Fields("listen neighbors startup_wait restart_time stale_time")},
	{"in an entry of bgp.neighbors", strings.Fields("address role port local_address passive password password_file multihop local_pref max_prefixes import hold_time next_hop export prepend communities exchange_locators")},
	{"under a neighbor's import", strings.Fields("bogons max_length max_length6 deny")},
	{"under rpki", strings.Fields("caches invalid")},
	{"under route_server", strings.Fields("locators max_routes announce box_timeout balance fabric")},
	{"under route_server.balance", strings.Fields("capacity threshold hold interval")},
	{"under route_server.fabric", strings.Fields("paths slices")},
	{"under relay", strings.Fields("ports")},
	{"under box", strings.Fields("edge core format protocol port datapath core_mtu clamp_mss persist probe_interval native static firewall carry")},
	{"under box.firewall", strings.Fields("inside allow_inbound")},
}

// synonyms are other BGP speakers' words for our keys.
var synonyms = map[string]string{
	"as": "asn", "local_as": "asn", "remote_as": "asn", "peer_as": "asn", "peers": "neighbors", "ip": "address",
	"update_source": "local_address", "ebgp_multihop": "multihop", "maximum_prefix": "max_prefixes",
	"local_preference": "local_pref", "community": "communities", "networks": "announce", "mtu": "core_mtu",
}

func unknownKey(key string, known []string) string {
	if i := strings.IndexAny(key, ":= "); i > 0 && slices.Contains(known, key[:i]) {
		return fmt.Sprintf("unknown key %s; write \"%s: \" with a colon and a space", quote(key), key[:i])
	}
	hint := didYouMean(key, known)
	for _, home := range homes {
		if slices.Contains(home.keys, key) {
			hint += "it belongs " + home.place + "; "
		}
	}
	if hint == "" {
		hint = "the keys here are " + strings.Join(known, ", ")
	}
	return fmt.Sprintf("unknown key %s; %s", quote(key), strings.TrimRight(hint, "; "))
}

// didYouMean names the choice that is a slip of the hand away from word.
func didYouMean(word string, choices []string) string {
	word = strings.NewReplacer("-", "_", " ", "_").Replace(strings.ToLower(word))
	if slices.Contains(choices, synonyms[word]) {
		word = synonyms[word]
	}
	best := human.Closest(word, choices)
	if best == "" {
		return ""
	}
	return fmt.Sprintf("did you mean %q? ", best)
}

func oneOf(choices []string) string {
	last := len(choices) - 1
	return strings.Join(choices[:last], ", ") + " or " + choices[last]
}

// passwordKey matches the password key, misspelt too. A line that is indented
// wrongly or lacks its colon becomes part of another value, secret and all.
var passwordKey = regexp.MustCompile(`(?i)pas+w[a-z_]*`)

func mentionsPassword(s string) bool { return passwordKey.MatchString(s) }

// quote shows offending text on one short line, and never a password.
func quote(s string) string {
	if at := passwordKey.FindStringIndex(s); at != nil && at[1] < len(s) {
		s = s[:at[1]] + "..."
	}
	if r := []rune(s); len(r) > 60 {
		s = string(r[:60]) + "..."
	}
	return strconv.Quote(s)
}
