// Package bench measures asnfwd beside its peers. The benchmarks are tests
// behind the build tag "bench"; `make bench` runs them.
package bench
