// Package sflow tests the export of packet samples: every datapath against a decoder
// in the test, totals in pmacct and nfdump, and the manual's recipe for FastNetMon.
package sflow
