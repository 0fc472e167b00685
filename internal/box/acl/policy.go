package acl

import "github.com/asnfwd/asnfwd/internal/config"

// Policy is all that a box checks of a packet at an edge port.
type Policy struct {
	Rules []Rule
	// GuardsMachine is set if a rule may drop packets for the machine's own addresses.
	GuardsMachine bool
	// SourceChecks replace the ports' rp_filter.
	SourceChecks []PortCheck
}

// SourceCheck is a mode of RFC 3704.
type SourceCheck uint8

// The modes.
const (
	NoCheck SourceCheck = iota
	Loose
	Strict
)

// PortCheck is the source check of the ports that a name or a pattern stands for.
type PortCheck struct {
	Ports string
	Check SourceCheck
}

// SourceCheck returns the check that is set for a port: by its name, or else by
// the first pattern that fits.
func (p *Policy) SourceCheck(port string) (check SourceCheck, set bool) {
	for _, c := range p.SourceChecks {
		if c.Ports == port {
			return c.Check, true
		}
		if !set && config.Matches([]string{c.Ports}, port) {
			check, set = c.Check, true
		}
	}
	return check, set
}
