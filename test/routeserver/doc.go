// Package routeserver tests the route server and the boxes together with real routers.
// Most tests use the standard lab, which is drawn in test/lab/standard.go.
package routeserver
