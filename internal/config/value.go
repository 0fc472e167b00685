package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"
)

// value is a node with its place in the file. After the first mistake every
// reader returns a zero, so that the sections read as plain lists of keys.
type value struct {
	*node
	path string
	line int
	err  *error
}

// keys maps each key of a section to the code that reads it.
type keys map[string]func(value)

func (v value) failf(format string, args ...any) {
	if *v.err != nil {
		return
	}
	place := fmt.Sprintf("line %d: ", v.line)
	if v.path != "" {
		place += v.path + ": "
	}
	*v.err = fmt.Errorf("%s%w", place, fmt.Errorf(format, args...))
}

func (v value) failed() bool { return *v.err != nil }

func (v value) under(c child) value {
	return value{c.node, strings.TrimPrefix(v.path+"."+c.key, "."), c.line, v.err}
}

// has reports whether the section v has the key.
func (v value) has(key string) bool {
	return slices.ContainsFunc(v.children, func(c child) bool { return c.key == key })
}

// at returns a key's value, or v itself to blame if the key is absent.
func (v value) at(key string) value {
	for _, c := range v.children {
		if c.key == key {
			return v.under(c)
		}
	}
	return v
}

// section reads a mapping with fixed keys. A bare "name:" is an empty one.
func (v value) section(known keys) {
	if v.kind != mapping && v.kind != empty {
		v.failf("found %s where keys belong; write one \"key: value\" a line, with a space after the colon", v.describe())
		return
	}
	for i, c := range v.children {
		read, ok := known[c.key]
		here := value{c.node, v.path, c.line, v.err}
		switch {
		case v.failed():
			return
		case ok:
			read(v.under(c))
		case i > 0 && v.children[i-1].key == "password" && c.node.kind == empty:
			here.failf("the password has a comma in it; put it in quotes")
		default:
			here.failf("%s", unknownKey(c.key, slices.Sorted(maps.Keys(known))))
		}
	}
}

// pairs reads a mapping whose keys are data, or a list of such mappings.
func (v value) pairs(example string, read func(key, val value)) {
	for _, item := range v.items() {
		if item.kind != mapping {
			item.failf("found %s; write entries such as %q, with a space after the colon", item.describe(), example)
			return
		}
		for _, c := range item.children {
			read(value{&node{kind: scalar, text: c.key}, v.path, c.line, v.err}, value{c.node, v.path, c.line, v.err})
		}
	}
}

// items returns a list's items. One value stands for a list of one.
func (v value) items() []value {
	switch {
	case v.failed() || v.kind == empty:
		return nil
	case v.kind != list:
		return []value{v}
	}
	out := make([]value, len(v.children))
	for i, c := range v.children {
		out[i] = value{c.node, v.path, c.line, v.err}
	}
	return out
}

// words is items for lists of single words, which people also type as "a, b".
func (v value) words() []value {
	var out []value
	for _, item := range v.items() {
		for word := range strings.SplitSeq(item.word(), ",") {
			if word = strings.TrimSpace(word); word != "" {
				out = append(out, value{&node{kind: scalar, text: word}, item.path, item.line, v.err})
			}
		}
	}
	return out
}

// joined undoes the YAML library's habit of taking [65000:20], inside braces, for
// a key and a value.
func (v value) joined() value {
	if c := v.children; v.kind == mapping && len(c) == 1 && c[0].node.kind == scalar {
		v.node = &node{kind: scalar, text: c[0].key + ":" + c[0].node.text}
	}
	return v
}

func (v value) describe() string {
	switch v.kind {
	case list:
		return "a list"
	case mapping:
		return "a section of keys"
	case empty:
		return "nothing"
	}
	return quote(v.text)
}

// verbatim returns a scalar exactly as typed. Its errors never quote it.
func (v value) verbatim() string {
	switch {
	case v.kind == empty:
		v.failf("no value; give one, in quotes if it starts with a sign, or remove the key")
	case v.kind != scalar:
		v.failf("found %s where one value belongs; check the brackets and the indentation", v.describe())
	case strings.ContainsRune(v.text, unicode.ReplacementChar):
		v.failf("the value is not UTF-8; save the file as UTF-8")
	}
	return v.text
}

// word returns a scalar without the blanks, visible or not, around it.
func (v value) word() string {
	s := strings.TrimFunc(v.verbatim(), func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
	switch {
	case strings.ContainsAny(s, "“”‘’"):
		v.failf("%s has typographic quotes; use straight ones", quote(s))
	case strings.ContainsFunc(s, unicode.IsControl):
		v.failf("%s has a control character in it; remove that", quote(s))
	}
	return s
}

// parsed reads a scalar with one of the Parse functions.
func parsed[T any](v value, parse func(string) (T, error)) T {
	x, err := parse(v.word())
	if err != nil {
		v.failf("%w", err)
	}
	return x
}

// choice returns the one of choices that v names, in any case.
func (v value) choice(choices ...string) string {
	s := strings.ToLower(v.word())
	if !slices.Contains(choices, s) {
		v.failf("%s is not known; %suse %s", quote(v.text), didYouMean(s, choices), oneOf(choices))
	}
	return s
}

func (v value) boolean() bool {
	b, ok := parseBool(v.word())
	if !ok {
		v.failf("%s is not known; use true or false", quote(v.text))
	}
	return b
}

func (v value) number(lowest, highest uint64) uint64 {
	n, ok := parseNumber(v.word())
	if !ok || n < lowest || n > highest {
		v.failf("%s is out of range; use a whole number from %d to %d", quote(v.text), lowest, highest)
	}
	return n
}

func (v value) duration(lowest, highest time.Duration) time.Duration {
	d := parsed(v, ParseDuration)
	if d < lowest || d > highest {
		v.failf("%s is out of range; use a time from %s to %s", quote(v.text), lowest, highest)
	}
	return d
}

// durationOrOff is duration for a timer that 0 turns off.
func (v value) durationOrOff(lowest, highest time.Duration) time.Duration {
	if v.off() {
		return 0
	}
	d := parsed(v, ParseDuration)
	if d != 0 && (d < lowest || d > highest) {
		v.failf("%s is out of range; use 0 for off, or a time from %s to %s", quote(v.text), lowest, highest)
	}
	return d
}

// off also accepts false, which YAML 1.1 tools write for an unquoted off.
func (v value) off() bool {
	on, ok := parseBool(strings.TrimSpace(v.text))
	return v.kind == scalar && ok && !on
}
