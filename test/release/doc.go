// Package release holds this checkout to the last release, which it builds from
// git: what worked against that release still works, what it stored still
// opens, and its daemons work together with today's.
package release
