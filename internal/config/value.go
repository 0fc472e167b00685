package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"
)

// Value is a YAML value with its place in the file. Its methods record the first
// mistake instead of returning errors, so a section reads as a plain list of keys.
type Value struct {
	*node
	path string
	line int
	*file
}

// file is the state of reading one file.
type file struct {
	// err is the first mistake.
	err error
	// sections lists the features' settings.
	sections []Section
	// pending has the readers of the features' keys that were found, and neighbor
	// is the index of the neighbor whose key one of them is reading.
	pending  []func()
	neighbor int
	// places is set while the readers are run on no file, to find out which keys
	// exist. It lists the sections that have each key.
	places map[string][]string
}

// Keys maps each key of a section to the code that reads it.
type Keys map[string]func(Value)

// Failf records a mistake at this place of the file. Only the first is reported.
func (v Value) Failf(format string, args ...any) {
	if v.err != nil {
		return
	}
	place := fmt.Sprintf("line %d: ", v.line)
	if v.path != "" {
		place += v.path + ": "
	}
	v.err = fmt.Errorf("%s%w", place, fmt.Errorf(format, args...))
}

// Failed reports whether a mistake has been found anywhere in the file.
func (v Value) Failed() bool { return v.err != nil }

func (v Value) under(c child) Value {
	return Value{c.node, strings.TrimPrefix(v.path+"."+c.key, "."), c.line, v.file}
}

// Has reports whether the section v has the key.
func (v Value) Has(key string) bool {
	return v.places != nil || slices.ContainsFunc(v.children, func(c child) bool { return c.key == key })
}

// At returns a key's Value, or v itself to blame if the key is absent.
func (v Value) At(key string) Value {
	if v.places != nil {
		return v.under(child{key: key, node: &node{}})
	}
	for _, c := range v.children {
		if c.key == key {
			return v.under(c)
		}
	}
	return v
}

// Section reads a mapping with fixed keys. A bare "name:" is an empty one.
func (v Value) Section(known Keys) {
	if v.places != nil {
		for _, key := range slices.Sorted(maps.Keys(known)) {
			v.places[key] = append(v.places[key], v.path)
			known[key](v.At(key))
		}
		return
	}
	if v.kind != mapping && v.kind != empty {
		v.Failf("found %s where keys belong; write one \"key: value\" a line, with a space after the colon", v.describe())
		return
	}
	for i, c := range v.children {
		read, ok := known[c.key]
		here := Value{c.node, v.path, c.line, v.file}
		switch {
		case v.Failed():
			return
		case ok:
			read(v.under(c))
		case i > 0 && v.children[i-1].key == "password" && c.node.kind == empty:
			here.Failf("the password has a comma in it; put it in quotes")
		default:
			here.Failf("%s", unknownKey(c.key, slices.Sorted(maps.Keys(known)), keyPlaces(v.sections)))
		}
	}
}

// Pairs reads a mapping whose keys are data, or a list of such mappings.
func (v Value) Pairs(example string, read func(key, val Value)) {
	for _, item := range v.Items() {
		if item.kind != mapping {
			item.Failf("found %s; write entries such as %q, with a space after the colon", item.describe(), example)
			return
		}
		for _, c := range item.children {
			read(Value{&node{kind: scalar, text: c.key}, v.path, c.line, v.file}, Value{c.node, v.path, c.line, v.file})
		}
	}
}

// Items returns a list's items. One value stands for a list of one.
func (v Value) Items() []Value {
	switch {
	case v.places != nil:
		return []Value{v}
	case v.Failed() || v.kind == empty:
		return nil
	case v.kind != list:
		return []Value{v}
	}
	out := make([]Value, len(v.children))
	for i, c := range v.children {
		out[i] = Value{c.node, v.path, c.line, v.file}
	}
	return out
}

// Words is Items for lists of single words, which people also type as "a, b".
func (v Value) Words() []Value {
	var out []Value
	for _, item := range v.Items() {
		for word := range strings.SplitSeq(item.Word(), ",") {
			word = strings.TrimSpace(word)
			if word != "" {
				out = append(out, Value{&node{kind: scalar, text: word}, item.path, item.line, v.file})
			}
		}
	}
	return out
}

// Joined undoes the YAML library's habit of taking [65000:20], inside braces, for
// a key and a value.
func (v Value) Joined() Value {
	c := v.children
	if v.kind == mapping && len(c) == 1 && c[0].node.kind == scalar {
		v.node = &node{kind: scalar, text: c[0].key + ":" + c[0].node.text}
	}
	return v
}

func (v Value) describe() string {
	switch v.kind {
	case list:
		return "a list"
	case mapping:
		return "a section of keys"
	case empty:
		return "nothing"
	}
	return Quote(v.text)
}

// verbatim returns a scalar exactly as typed. Its errors never quote it.
func (v Value) verbatim() string {
	switch {
	case v.kind == empty:
		v.Failf("no value; give one, in quotes if it starts with a sign, or remove the key")
	case v.kind != scalar:
		v.Failf("found %s where one value belongs; check the brackets and the indentation", v.describe())
	case strings.ContainsRune(v.text, unicode.ReplacementChar):
		v.Failf("the value is not UTF-8; save the file as UTF-8")
	}
	return v.text
}

// Word returns a scalar without the blanks, visible or not, around it.
func (v Value) Word() string {
	s := strings.TrimFunc(v.verbatim(), func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
	switch {
	case strings.ContainsAny(s, "“”‘’"):
		v.Failf("%s has typographic quotes; use straight ones", Quote(s))
	case strings.ContainsFunc(s, unicode.IsControl):
		v.Failf("%s has a control character in it; remove that", Quote(s))
	}
	return s
}

// Parsed reads a scalar with one of the Parse functions.
func Parsed[T any](v Value, parse func(string) (T, error)) T {
	x, err := parse(v.Word())
	if err != nil {
		v.Failf("%w", err)
	}
	return x
}

// Choice returns the one of choices that v names, in any case.
func (v Value) Choice(choices ...string) string {
	s := strings.ToLower(v.Word())
	if !slices.Contains(choices, s) {
		v.Failf("%s is not known; %suse %s", Quote(v.text), DidYouMean(s, choices), OneOf(choices))
	}
	return s
}

// Boolean reads true or false, in any of their usual spellings.
func (v Value) Boolean() bool {
	b, ok := parseBool(v.Word())
	if !ok {
		v.Failf("%s is not known; use true or false", Quote(v.text))
	}
	return b
}

// Number reads a whole number within limits.
func (v Value) Number(lowest, highest uint64) uint64 {
	n, ok := parseNumber(v.Word())
	if !ok || n < lowest || n > highest {
		v.Failf("%s is out of range; use a whole number from %d to %d", Quote(v.text), lowest, highest)
	}
	return n
}

// Duration reads a length of time within limits.
func (v Value) Duration(lowest, highest time.Duration) time.Duration {
	d := Parsed(v, ParseDuration)
	if d < lowest || d > highest {
		v.Failf("%s is out of range; use a time from %s to %s", Quote(v.text), lowest, highest)
	}
	return d
}

// DurationOrOff is Duration for a timer that 0 turns off.
func (v Value) DurationOrOff(lowest, highest time.Duration) time.Duration {
	if v.Off() {
		return 0
	}
	d := Parsed(v, ParseDuration)
	if d != 0 && (d < lowest || d > highest) {
		v.Failf("%s is out of range; use 0 for off, or a time from %s to %s", Quote(v.text), lowest, highest)
	}
	return d
}

// On reports whether the value is on, true or yes.
func (v Value) On() bool {
	on, _ := parseBool(strings.TrimSpace(v.text))
	return v.kind == scalar && on
}

// IsSection reports whether the value has keys.
func (v Value) IsSection() bool { return v.kind == mapping }

// Off reports whether the value is off, no or false. YAML 1.1 tools write false
// for an unquoted off.
func (v Value) Off() bool {
	on, ok := parseBool(strings.TrimSpace(v.text))
	return v.kind == scalar && ok && !on
}
