package carrier

import (
	"bytes"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/features/carry/message"
)

// A frame is delivered unchanged, so it has no TTL to stop a loop. Instead each LAN
// has one designated forwarder: an edge port, which never reads what it has sent.
// The ports on a LAN find each other by beacons.
const (
	// beaconType is that of the Ethernet loopback test, which hosts ignore.
	beaconType = 0x9000
	beaconLen  = 60
	// beaconHoldTime is six beacons: a port that took over too soon would make a loop.
	beaconHoldTime = 6 * tick
	// maxUnknownSenders bounds the beacons that are kept for boxes not yet in the directory.
	maxUnknownSenders = 64
)

// beaconGroup is a locally administered multicast address.
var beaconGroup = []byte{0x03, 'a', 's', 'n', 'f', 'w'}

// beaconSender identifies the port that sent a beacon. The slot tells only this box's own ports apart.
type beaconSender struct {
	token uint64
	slot  int
}

func (c *Carrier) sendBeacon(p *port) {
	frame := make([]byte, beaconLen)
	copy(frame, beaconGroup)
	copy(frame[6:12], p.mac)
	binary.BigEndian.PutUint16(frame[12:], beaconType)
	// The test's skip count and function stay 0, which asks for nothing.
	binary.BigEndian.PutUint64(frame[ethernetLen+4:], c.hello.Token)
	binary.BigEndian.PutUint16(frame[ethernetLen+12:], uint16(p.slot))
	_ = p.write(frame) // The link may be down.
}

func isBeacon(frame []byte) bool {
	return etherType(frame) == beaconType && len(frame) >= beaconLen && bytes.HasPrefix(frame, beaconGroup)
}

func (c *Carrier) takeBeacon(p *port, frame []byte, now time.Time) {
	v := beaconSender{token: binary.BigEndian.Uint64(frame[ethernetLen+4:])}
	known := c.byToken[v.token] != nil
	if v.token == c.hello.Token {
		known, v.slot = true, min(int(binary.BigEndian.Uint16(frame[ethernetLen+12:])), len(c.ports))
	}
	_, again := p.heard[v]
	if again || known || len(p.heard) < maxUnknownSenders {
		p.heard[v] = now
		if !again {
			// The new port then knows of us before it learns any name to forward by.
			c.sendBeacon(p)
			c.elect()
		}
	}
}

func (p *port) expireBeacons(now time.Time) {
	maps.DeleteFunc(p.heard, func(_ beaconSender, at time.Time) bool { return now.Sub(at) > beaconHoldTime })
}

// designatedForwarder returns the box that forwards on a port's LAN, unless the port
// itself does. The box with the lowest name wins, and uses the first of its ports.
func (c *Carrier) designatedForwarder(p *port, etherType uint16) (name string) {
	for v := range p.heard {
		var rival string
		other := c.byToken[v.token]
		if v.token == c.hello.Token && v.slot < p.slot {
			rival = c.hello.Name
		} else if other != nil && other.Name < c.hello.Name {
			if _, carried := other.carries(etherType); carried {
				rival = other.Name
			}
		}
		if rival != "" && (name == "" || rival < name) {
			name = rival
		}
	}
	return name
}

// elect decides which ports stand by, and tells the route servers of any change.
func (c *Carrier) elect() {
	c.hello.Architectures = nil
	for _, a := range c.architectures {
		var standIns []string
		for _, p := range c.ports {
			name := c.designatedForwarder(p, a.EtherType)
			if p.standby[a] != (name != "") {
				c.log.Info("another port is on the same LAN, or has left it", "port", p.name, "architecture", a.Name, "served_by", name)
			}
			p.standby[a] = name != ""
			if p.standby[a] && name != c.hello.Name && !slices.Contains(standIns, name) {
				standIns = append(standIns, name)
			}
		}
		c.hello.Architectures = append(c.hello.Architectures, message.Architecture{Name: a.Name, EtherType: a.EtherType, NameLength: a.Length, StandIns: standIns})
	}
	text := channel.Encode(c.hello)
	if !bytes.Equal(text, c.sentHello) {
		c.sentHello = text
		c.out.Put(message.TopicNames, netip.Addr{}, text)
	}
}
