package config

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/human"
)

// keyPlaces returns the sections in which each key may stand. It finds them by
// running every reader on an empty file, so no list has to be kept in step.
func keyPlaces(sections []Section) map[string][]string {
	f := &file{err: errors.New("no file"), places: map[string][]string{}}
	l := loader{Config: &Config{Range: fib.DefaultRange()}}
	for _, s := range sections {
		l.sections = append(l.sections, reflect.New(reflect.TypeOf(s).Elem()).Interface().(Section))
	}
	l.readTop(Value{node: &node{}, file: f})
	return f.places
}

func describePlace(section string) string {
	switch section {
	case "":
		return "at the top level, not indented"
	case neighborPath:
		return "in an entry of bgp.neighbors"
	}
	return "under " + strings.Replace(section, neighborPath+".", "a neighbor's ", 1)
}

// synonyms are other BGP speakers' words for our keys.
var synonyms = map[string]string{
	"as": "asn", "local_as": "asn", "remote_as": "asn", "peer_as": "asn", "peers": "neighbors", "ip": "address",
	"update_source": "local_address", "ebgp_multihop": "multihop", "maximum_prefix": "max_prefixes",
	"local_preference": "local_pref", "community": "communities", "networks": "announce", "mtu": "core_mtu",
}

func unknownKey(key string, known []string, places map[string][]string) string {
	i := strings.IndexAny(key, ":= ")
	if i > 0 && slices.Contains(known, key[:i]) {
		return fmt.Sprintf("unknown key %s; write \"%s: \" with a colon and a space", Quote(key), key[:i])
	}
	hint := DidYouMean(key, known)
	for _, section := range slices.Compact(slices.Sorted(slices.Values(places[key]))) {
		hint += "it belongs " + describePlace(section) + "; "
	}
	if hint == "" {
		hint = "the keys here are " + strings.Join(known, ", ")
	}
	return fmt.Sprintf("unknown key %s; %s", Quote(key), strings.TrimRight(hint, "; "))
}

// DidYouMean suggests the choice of which word seems to be a misspelling, if there is one.
func DidYouMean(word string, choices []string) string {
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

// OneOf lists choices as "a, b or c".
func OneOf(choices []string) string {
	last := len(choices) - 1
	if last < 1 {
		return strings.Join(choices, "")
	}
	return strings.Join(choices[:last], ", ") + " or " + choices[last]
}

// passwordKey matches the password key, misspelt too. A line that is indented
// wrongly or lacks its colon becomes part of another Value, secret and all.
var passwordKey = regexp.MustCompile(`(?i)pas+w[a-z_]*`)

func mentionsPassword(s string) bool { return passwordKey.MatchString(s) }

// Quote shows offending text on one short line, and never a password.
func Quote(s string) string {
	at := passwordKey.FindStringIndex(s)
	if at != nil && at[1] < len(s) {
		s = s[:at[1]] + "..."
	}
	r := []rune(s)
	if len(r) > 60 {
		s = string(r[:60]) + "..."
	}
	return strconv.Quote(s)
}
