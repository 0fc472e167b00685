package capture

import (
	"encoding/binary"
	"fmt"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

const (
	minIPv4 = 20

	// linkCooked2 is what `tcpdump -i any` writes. It does not fit gopacket's
	// 8-bit LinkType, which is why link types are plain numbers here.
	linkCooked2   = 276
	cooked2Header = 20
)

// findIPv4 returns the offset of a frame's IPv4 header, or -1 if it has none.
func findIPv4(link uint16, frame []byte) (int, error) {
	kind, rest, err := linkPayload(link, frame)
	var tag layers.Dot1Q
	for (kind == layers.EthernetTypeDot1Q || kind == layers.EthernetTypeQinQ) &&
		len(rest) >= 4 && tag.DecodeFromBytes(rest, gopacket.NilDecodeFeedback) == nil {
		kind, rest = tag.Type, tag.Payload
	}
	if kind != layers.EthernetTypeIPv4 || len(rest) < minIPv4 || rest[0]>>4 != 4 {
		return -1, err
	}
	return len(frame) - len(rest), nil
}

// linkPayload returns an EtherType of 0 for a frame that is too short.
func linkPayload(link uint16, frame []byte) (kind layers.EthernetType, rest []byte, err error) {
	switch link {
	case uint16(layers.LinkTypeEthernet):
		var ethernet layers.Ethernet
		if ethernet.DecodeFromBytes(frame, gopacket.NilDecodeFeedback) == nil {
			kind, rest = ethernet.EthernetType, ethernet.Payload
		}
	case uint16(layers.LinkTypeLinuxSLL):
		// Not layers.LinuxSLL, which trusts the address length in the frame.
		if len(frame) >= 16 {
			kind, rest = layers.EthernetType(binary.BigEndian.Uint16(frame[14:])), frame[16:]
		}
	case linkCooked2:
		if len(frame) >= cooked2Header {
			kind, rest = layers.EthernetType(binary.BigEndian.Uint16(frame)), frame[cooked2Header:]
		}
	case uint16(layers.LinkTypeRaw), uint16(layers.LinkTypeIPv4), uint16(layers.LinkTypeIPv6):
		kind, rest = layers.EthernetTypeIPv4, frame
	default:
		err = fmt.Errorf("link type %d is not Ethernet, Linux cooked or raw IP; capture with `tcpdump -i any`", link)
	}
	return kind, rest, err
}
