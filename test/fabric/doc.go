// Package fabric tests boxes, relays and controllers together, in namespaces.
package fabric
