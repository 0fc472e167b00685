// Package border tests one Linux machine as a full-table border: a box without a
// core port, beside FRR or BIRD. Package borderlab draws the network. The guide's own
// commands are run in test/deploy, and the comparison with FRR alone is in test/twin.
package border
