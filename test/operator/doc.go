// Package operator tests what an operator meets first, with the real programs:
// the status page in Chromium, origin validation with stayrtr, the warnings of
// check, and the texts of router-config in FRR and BIRD.
package operator
