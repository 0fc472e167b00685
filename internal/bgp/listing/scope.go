package listing

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
)

// scope says which of a router's tables is being read. The zero value is the
// default VRF's unicast table.
type scope struct {
	// vrf and family are named as the router names them. family is empty for
	// IPv4 and IPv6 unicast.
	vrf, family string
	// advertised is set for the routes that the router sends to a neighbor.
	advertised bool
}

// vrfName returns "" for each vendor's name of the default VRF.
func vrfName(name string) string {
	name = strings.Trim(name, `"'`)
	if strings.EqualFold(name, "default") || name == "Base" {
		return ""
	}
	return name
}

var unicastFamily = regexp.MustCompile(`(?i)^ipv[46]( ?unicast)?$`)

// familyName returns "" for IPv4 and IPv6 unicast.
func familyName(name string) string {
	if unicastFamily.MatchString(name) {
		return ""
	}
	return name
}

// skipReason returns why a table's routes are left out, or "" if they are read.
func (r *reader) skipReason(s scope) string {
	switch {
	case s.family != "":
		return SkipFamily
	case s.vrf != r.vrf:
		return SkipVRF
	case s.advertised:
		return SkipSent
	}
	return ""
}

// skipIn counts one path of a table that is left out, and remembers the table's
// name for the report.
func (r *reader) skipIn(s scope) {
	const mostNames = 10
	reason := r.skipReason(s)
	r.skip(reason)
	name := "advertised routes"
	switch reason {
	case SkipFamily:
		name = s.family
	case SkipVRF:
		name = "VRF " + cmp.Or(s.vrf, "default")
	}
	name = name[:min(len(name), 60)]
	if len(r.SkippedTables) < mostNames && !slices.Contains(r.SkippedTables, name) {
		r.SkippedTables = append(r.SkippedTables, name)
	}
}

// beginTable announces a new dump of a view, unless the table is left out.
func (r *reader) beginTable(form, view string, s scope, notes ...string) {
	r.found(form, notes...)
	if r.skipReason(s) == "" {
		r.handler.Begin(view)
	}
}

var (
	promptLine = regexp.MustCompile(`^[*!]?([A-Za-z0-9][\w.@:/()>-]+)[#>](.*)`)
	// These find the table in the command after a prompt. Some outputs do not name it.
	showCommand   = regexp.MustCompile(`\bsh(?:ow?)?( [^|]*)`)
	commandVRF    = regexp.MustCompile(`(?: vrf|^ +router(?: service-name)?) +["']?([^\s"']+)`)
	commandFamily = regexp.MustCompile(`\s(multicast|labeled-unicast|flowspec|evpn|mvpn|mdt)(?:\s|$)`)
)

func isPrompt(line string) bool {
	first, _, _ := strings.Cut(line, " ")
	if !strings.ContainsAny(first, "#>") || !promptLine.MatchString(line) {
		return false
	}
	// Status codes such as "Nr>" look like a prompt too.
	_, _, isRoute := cutStatus(line)
	return !isRoute
}

// readPrompt notes which router answers next, and which table it was asked for.
func (r *reader) readPrompt(line string) {
	m := promptLine.FindStringSubmatch(line)
	command := submatch(showCommand, m[2])
	r.host = m[1]
	r.command = scope{family: submatch(commandFamily, command), advertised: strings.Contains(command, " adv")}
	vrf := submatch(commandVRF, command)
	if vrf != "all" && vrf != "bgp" {
		r.command.vrf = vrfName(vrf)
	}
	r.show = showTable{table: r.command, scope: r.command}
	if r.other.first == "" {
		r.other.first = line
	}
}
