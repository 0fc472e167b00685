package bgp

import (
	"fmt"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// A route server and a box of ours recognise each other by this capability,
// whose code is one for experimental use (RFC 8810). Its value is linkName and
// then the sender's side. It is offered over iBGP only, because it lets the far
// end steer the box's traffic.
const (
	capLink      gobgp.BGPCapabilityCode = 241
	linkName                             = "asnfwd1"
	sideServer                           = "s"
	sideBox                              = "b"
	grNotifyFlag                         = 0x04 // RFC 8538
	grForwarding                         = 0x80
	maxStaleTime                         = 1<<24 - 1
)

// features are what two speakers have agreed on.
type features struct {
	routerID ip4
	holdTime time.Duration
	as4      bool
	refresh  bool
	// sendIDs and receiveIDs are the two directions of ADD-PATH.
	sendIDs, receiveIDs bool
	linked              bool

	// graceful is set if the neighbour knows graceful restart, and so End-of-RIB.
	graceful bool
	// notify is set if only a Hard Reset makes it drop our routes.
	notify bool
	// keepFor is how long it asks us to keep its routes, and forwarding
	// whether it went on forwarding through its last restart.
	keepFor    time.Duration
	forwarding bool
}

func (s *Speaker) isBox() bool { return !s.routing.RouteServer && !s.announcer }

// linkSides returns our side of a Link and the neighbour's, or nothing.
func (s *Speaker) linkSides(n *Neighbor) (ours, theirs string) {
	switch {
	case n.ASN != s.opts.ASN:
	case s.isBox():
		return sideBox, sideServer
	case n.Box && s.routing.RouteServer:
		return sideServer, sideBox
	}
	return "", ""
}

func (s *Speaker) addPathMode(n *Neighbor) gobgp.BGPAddPathMode {
	switch {
	case s.announcer:
	case n.Box:
		return gobgp.BGP_ADD_PATH_SEND
	case n.Feed:
		return gobgp.BGP_ADD_PATH_RECEIVE
	}
	return gobgp.BGP_ADD_PATH_NONE
}

func (s *Speaker) openMessage(n *Neighbor, restarting bool) *gobgp.BGPMessage {
	const family = gobgp.RF_IPv4_UC
	var preserved []*gobgp.CapGracefulRestartTuple
	if s.routing.RouteServer {
		// A route server forwards nothing, so forwarding always survives it.
		preserved = append(preserved, gobgp.NewCapGracefulRestartTuple(family, true))
	}
	caps := []gobgp.ParameterCapabilityInterface{
		gobgp.NewCapMultiProtocol(family),
		gobgp.NewCapRouteRefresh(),
		gobgp.NewCapFourOctetASNumber(s.opts.ASN),
		gobgp.NewCapGracefulRestart(restarting, true, uint16(s.routing.RestartTime/time.Second), preserved),
	}
	if n.Core && !n.Feed && s.routing.RouteServer && s.routing.StaleTime > s.routing.RestartTime {
		// The core should keep its locators for as long as the boxes use them.
		seconds := min((s.routing.StaleTime-s.routing.RestartTime)/time.Second, maxStaleTime)
		caps = append(caps, gobgp.NewCapLongLivedGracefulRestart([]*gobgp.CapLongLivedGracefulRestartTuple{
			gobgp.NewCapLongLivedGracefulRestartTuple(family, true, uint32(seconds)),
		}))
	}
	if mode := s.addPathMode(n); mode != gobgp.BGP_ADD_PATH_NONE {
		caps = append(caps, gobgp.NewCapAddPath([]*gobgp.CapAddPathTuple{gobgp.NewCapAddPathTuple(family, mode)}))
	}
	if ours, _ := s.linkSides(n); ours != "" {
		caps = append(caps, gobgp.NewCapUnknown(capLink, []byte(linkName+ours)))
	}
	return gobgp.NewBGPOpenMessage(narrowASN(s.opts.ASN), uint16(n.HoldTime/time.Second), s.opts.RouterID.String(),
		[]gobgp.OptionParameterInterface{gobgp.NewOptionParameterCapability(caps)})
}

func openError(subcode uint8, format string, args ...any) error {
	return gobgp.NewMessageError(gobgp.BGP_ERROR_OPEN_MESSAGE_ERROR, subcode, nil, fmt.Sprintf(format, args...))
}

// negotiate checks the body of a neighbour's OPEN.
func (s *Speaker) negotiate(n *Neighbor, body []byte) (f features, err error) {
	defer func() {
		// GoBGP trusts some of the lengths inside capabilities.
		if recover() != nil {
			err = openError(0, "its OPEN is malformed")
		}
	}()
	var open gobgp.BGPOpen
	if err := open.DecodeFromBytes(body); err != nil {
		return f, err
	}
	if _, err := gobgp.ValidateOpenMsg(&open, n.ASN, s.opts.ASN, s.opts.RouterID.AsSlice()); err != nil {
		return f, err
	}
	f.routerID = ip4(be32(string(open.ID)))
	f.holdTime = min(n.HoldTime, time.Duration(open.HoldTime)*time.Second)
	families, ipv4 := false, false
	for _, param := range open.OptParams {
		caps, ok := param.(*gobgp.OptionParameterCapability)
		if !ok {
			return f, openError(gobgp.BGP_ERROR_SUB_UNSUPPORTED_OPTIONAL_PARAMETER, "its OPEN has an unknown parameter")
		}
		for _, c := range caps.Capability {
			if mp, ok := c.(*gobgp.CapMultiProtocol); ok {
				families, ipv4 = true, ipv4 || mp.CapValue == gobgp.RF_IPv4_UC
			}
			s.noteCapability(&f, n, c)
		}
	}
	if families && !ipv4 {
		return f, openError(gobgp.BGP_ERROR_SUB_UNSUPPORTED_CAPABILITY, "it does not offer IPv4 unicast; activate that family there")
	}
	return f, nil
}

func (s *Speaker) noteCapability(f *features, n *Neighbor, capability gobgp.ParameterCapabilityInterface) {
	switch c := capability.(type) {
	case *gobgp.CapFourOctetASNumber:
		f.as4 = true
	case *gobgp.CapRouteRefresh:
		f.refresh = true
	case *gobgp.CapAddPath:
		for _, t := range c.Tuples {
			if ours := s.addPathMode(n); t.RouteFamily == gobgp.RF_IPv4_UC {
				f.sendIDs = ours&gobgp.BGP_ADD_PATH_SEND != 0 && t.Mode&gobgp.BGP_ADD_PATH_RECEIVE != 0
				f.receiveIDs = ours&gobgp.BGP_ADD_PATH_RECEIVE != 0 && t.Mode&gobgp.BGP_ADD_PATH_SEND != 0
			}
		}
	case *gobgp.CapGracefulRestart:
		f.graceful, f.notify = true, c.Flags&grNotifyFlag != 0
		for _, t := range c.Tuples {
			if t.AFI == gobgp.AFI_IP && t.SAFI == gobgp.SAFI_UNICAST {
				f.keepFor, f.forwarding = time.Duration(c.Time)*time.Second, t.Flags&grForwarding != 0
			}
		}
	case *gobgp.CapUnknown:
		if _, theirs := s.linkSides(n); theirs != "" && c.CapCode == capLink && string(c.CapValue) == linkName+theirs {
			f.linked = true
		}
	}
}
