// Package edge tests the two optional jobs of a box: the stateful firewall, and
// carrying frames that are not IP.
package edge
