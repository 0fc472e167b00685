// Package soak runs the standard lab under churn, faults and traffic: for a
// minute among the tests, and for longer with `make soak`.
package soak
