// Package filters tests filter rules, source checks and FlowSpec in labs, on every datapath.
package filters
