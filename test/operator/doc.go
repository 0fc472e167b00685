// Package operator tests what an operator meets first, with the real programs:
// the status page in Chromium, origin validation with stayrtr, and the warnings
// of check.
package operator
