// Package release holds this checkout to every release, which it builds from
// git: what worked against a release still works, what it stored still opens,
// and its daemons work together with today's.
package release
