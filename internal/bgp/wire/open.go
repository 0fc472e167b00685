package wire

import (
	"encoding/binary"
	"fmt"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// A route server and a box of ours recognise each other by this capability,
// whose code is one for experimental use (RFC 8810). Its value is linkName, a
// version, and the sender's side. It is sent once for each version.
const (
	capLink  gobgp.BGPCapabilityCode = 241
	linkName                         = "asnfwd"

	grRestarting = 0x08
	grNotify     = 0x04 // RFC 8538
	grForwarding = 0x80
	maxStaleTime = 1<<24 - 1

	// openFixed is the size of an OPEN before its parameters. In place of the
	// first one's type, openExtended announces the form of RFC 9072.
	openFixed, openExtended = 9, 255
)

// Side is an end of the control channel between a route server and a box.
type Side byte

// The sides.
const (
	SideServer Side = 's'
	SideBox    Side = 'b'
)

// Open is the content of an OPEN message.
type Open struct {
	ASN, RouterID uint32
	HoldTime      time.Duration
	AS4, Refresh  bool
	// Extended is set if its parameters have the 2-byte lengths of RFC 9072.
	Extended bool
	// SendIDs and ReceiveIDs are the two directions of ADD-PATH.
	Families, SendIDs, ReceiveIDs Families
	// FlowSpec are the families in which it offers FlowSpec (RFC 8955).
	FlowSpec Families

	// Graceful is set if the speaker supports graceful restart, and so End-of-RIB.
	// Notify and Restarting are that capability's N and R bits.
	Graceful, Notify, Restarting bool
	// The speaker asks that its routes of the Preserved families be kept for
	// RestartTime, and then for LongLived. Forwarding holds the families that it
	// kept forwarding through its last restart.
	RestartTime, LongLived time.Duration
	Preserved, Forwarding  Families

	// Side is 0 unless the speaker offers our control channel. Link is the
	// channel's newest version that it offers.
	Side Side
	Link int
}

// Append appends an OPEN.
func (o *Open) Append(b []byte) ([]byte, error) {
	var caps []gobgp.ParameterCapabilityInterface
	var preserved []*gobgp.CapGracefulRestartTuple
	var longLived []*gobgp.CapLongLivedGracefulRestartTuple
	var addPath []*gobgp.CapAddPathTuple
	for f := range o.Families.All() {
		caps = append(caps, gobgp.NewCapMultiProtocol(f.code()))
		if o.Preserved.Has(f) {
			preserved = append(preserved, gobgp.NewCapGracefulRestartTuple(f.code(), o.Forwarding.Has(f)))
			longLived = append(longLived, gobgp.NewCapLongLivedGracefulRestartTuple(f.code(), true, uint32(min(o.LongLived/time.Second, maxStaleTime))))
		}
		var mode gobgp.BGPAddPathMode
		if o.SendIDs.Has(f) {
			mode |= gobgp.BGP_ADD_PATH_SEND
		}
		if o.ReceiveIDs.Has(f) {
			mode |= gobgp.BGP_ADD_PATH_RECEIVE
		}
		if mode != 0 {
			addPath = append(addPath, gobgp.NewCapAddPathTuple(f.code(), mode))
		}
	}
	for f := range o.FlowSpec.All() {
		caps = append(caps, gobgp.NewCapMultiProtocol(gobgp.AfiSafiToRouteFamily(f.afi(), gobgp.SAFI_FLOW_SPEC_UNICAST)))
	}
	offer := func(wanted bool, c gobgp.ParameterCapabilityInterface) {
		if wanted {
			caps = append(caps, c)
		}
	}
	offer(o.Refresh, gobgp.NewCapRouteRefresh())
	offer(o.AS4, gobgp.NewCapFourOctetASNumber(o.ASN))
	offer(o.Graceful, gobgp.NewCapGracefulRestart(o.Restarting, o.Notify, uint16(o.RestartTime/time.Second), preserved))
	offer(o.LongLived > 0, gobgp.NewCapLongLivedGracefulRestart(longLived))
	offer(addPath != nil, gobgp.NewCapAddPath(addPath))
	for version := range o.Link {
		offer(o.Side != 0, gobgp.NewCapUnknown(capLink, fmt.Appendf(nil, "%s%d%c", linkName, version+1, o.Side)))
	}
	message, err := gobgp.NewBGPOpenMessage(NarrowASN(o.ASN), uint16(o.HoldTime/time.Second), IDAddr(o.RouterID).String(),
		[]gobgp.OptionParameterInterface{gobgp.NewOptionParameterCapability(caps)}).Serialize()
	if err != nil {
		return b, fmt.Errorf("encoding OPEN: %w", err)
	}
	if !o.Extended {
		return append(b, message...), nil
	}
	body := message[HeaderSize:]
	list := body[openFixed+3:]
	size := func(n int) []byte { return binary.BigEndian.AppendUint16(nil, uint16(n)) }
	return AppendMessage(b, gobgp.BGP_MSG_OPEN, body[:openFixed], []byte{openExtended, openExtended}, size(3+len(list)),
		[]byte{gobgp.BGP_OPT_CAPABILITY}, size(len(list)), list), nil
}

func openError(subcode uint8, format string, args ...any) error {
	return gobgp.NewMessageError(gobgp.BGP_ERROR_OPEN_MESSAGE_ERROR, subcode, nil, fmt.Sprintf(format, args...))
}

// Agree checks the body of a neighbor's OPEN against ours and the configured AS. It
// returns the neighbor's OPEN, reduced to the capabilities that both ends have.
func (o *Open) Agree(body []byte, asn uint32) (theirs Open, err error) {
	open, err := decodeOpen(body)
	if err == nil {
		_, err = gobgp.ValidateOpenMsg(open, asn, o.ASN, IDAddr(o.RouterID).AsSlice())
	}
	if err != nil {
		return theirs, err
	}
	theirs, err = readOpen(open)
	if err != nil {
		return theirs, err
	}
	theirs.FlowSpec &= o.FlowSpec
	if theirs.Families&o.Families|theirs.FlowSpec == 0 {
		for f := range o.Families.All() {
			return theirs, openError(gobgp.BGP_ERROR_SUB_UNSUPPORTED_CAPABILITY, "it does not offer %v unicast; activate that family there", f)
		}
	}
	theirs.ASN, theirs.HoldTime, theirs.Extended = asn, min(theirs.HoldTime, o.HoldTime), isExtended(body)
	theirs.Families &= o.Families
	theirs.SendIDs &= o.ReceiveIDs
	theirs.ReceiveIDs &= o.SendIDs
	theirs.Link = min(theirs.Link, o.Link)
	if o.Side == 0 || theirs.Side == o.Side {
		theirs.Link = 0
	}
	return theirs, nil
}
