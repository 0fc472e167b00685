package config

import (
	"fmt"
	"strings"
	"unicode"
)

// The limits of a fabric.
const (
	MaxPorts = 255
	MaxPaths = 8
	MaxCost  = 1 << 24
	maxName  = 63
)

// CheckName says why a node cannot have a name. Commands take lists of names,
// with commas.
func CheckName(name string) error {
	odd := func(r rune) bool {
		return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == ',' || r == unicode.ReplacementChar
	}
	if name == "" || len(name) > maxName || strings.ContainsFunc(name, odd) {
		return fmt.Errorf("%s cannot be a name; use 1 to %d bytes of UTF-8, without blanks or commas", quote(name), maxName)
	}
	return nil
}
