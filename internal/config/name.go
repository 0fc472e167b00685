package config

import (
	"fmt"
	"strings"
	"unicode"
)

const maxName = 63

// CheckName says why a text cannot be a name. Commas are refused because
// commands take lists of names.
func CheckName(name string) error {
	odd := func(r rune) bool {
		return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == ',' || r == unicode.ReplacementChar
	}
	if name == "" || len(name) > maxName || strings.ContainsFunc(name, odd) {
		return fmt.Errorf("%s cannot be a name; use 1 to %d bytes of UTF-8, without blanks or commas", Quote(name), maxName)
	}
	return nil
}

// Name reads the name of a machine, a slice or the like.
func (v Value) Name() string {
	return Parsed(v, func(s string) (string, error) { return s, CheckName(s) })
}
