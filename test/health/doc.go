// Package health tests that an exit is up only while packets reach it: path checks,
// BFD against FRR and BIRD, what is remembered across restarts, and each path's MTU.
// Outages are logged, and never asserted. With ASNFWD_BFD_INTERVAL set, as in 50ms,
// every daemon uses that interval.
package health
