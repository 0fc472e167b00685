// Package machine tests that a box takes nothing away from its machine: what a
// Linux router was set up to do to transit traffic, it still does with a box.
//
// Each scenario runs in two copies of the chain, one of plain routers and one
// with boxes, and what the first does to packets is what the second must do.
//
//	host -- box1 -- r1 -- r2 -- box2 -- r3 -- server
//	     edge  core
//	      (the machine)
package machine
