// Package box tests boxes from the outside: what hosts see through them,
// what they put on the wire, and what is lost when they fail.
package box
