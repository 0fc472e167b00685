// Package collector turns routers' sFlow, NetFlow 5 and 9, and IPFIX datagrams
// into bytes by destination. Its memory is bounded whatever it is sent.
package collector

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/netsampler/goflow2/v2/decoders/netflowlegacy"
)

var errCutShort = errors.New("it is cut short")

// Exporter decodes the datagrams of one router, and keeps what they refer back to.
type Exporter struct {
	// count is given each sample, with the bytes that it stands for.
	count func(to netip.Addr, bytes float64)

	templates map[templateKey]*template
	held      heldSets
	rates     rates
	totals    totals
}

// NewExporter returns an exporter that calls count for each sample or flow record,
// with the bytes that it stands for at its sampling rate.
func NewExporter(count func(to netip.Addr, bytes float64)) *Exporter {
	e := &Exporter{templates: map[templateKey]*template{}}
	e.count = func(to netip.Addr, bytes float64) {
		if to.IsValid() && !to.IsUnspecified() && bytes > 0 {
			count(to.Unmap(), bytes)
		}
	}
	return e
}

// Decode takes one datagram, which it does not keep. A datagram that is cut short
// or wrongly framed has no effect at all.
func (e *Exporter) Decode(datagram []byte) error {
	if len(datagram) < 4 {
		return fmt.Errorf("not a flow datagram: %w", errCutShort)
	}
	var name string
	var err error
	switch version := binary.BigEndian.Uint16(datagram); {
	case binary.BigEndian.Uint32(datagram) == 5:
		name, err = "sFlow", e.sflow(datagram)
	case version == 5:
		name, err = "NetFlow 5", e.netflow5(datagram)
	case version == netflow9:
		name, err = "NetFlow 9", e.sets(datagram, version)
	case version == ipfix:
		name, err = "IPFIX", e.sets(datagram, version)
	default:
		return fmt.Errorf("not sFlow 5, NetFlow 5 or 9, or IPFIX: it starts with %#x", datagram[:4])
	}
	if err != nil {
		return fmt.Errorf("%s datagram: %w", name, err)
	}
	return nil
}

// Flush counts the records that still wait for their sampling rate as unsampled.
// Call it at the end of each interval.
func (e *Exporter) Flush() { e.rates.release(e.count, true) }

func (e *Exporter) netflow5(datagram []byte) error {
	const header, record = 24, 48
	if len(datagram) < header+record*int(binary.BigEndian.Uint16(datagram[2:])) {
		return errCutShort
	}
	var packet netflowlegacy.PacketNetFlowV5
	if err := netflowlegacy.DecodeMessageVersion(bytes.NewBuffer(datagram), &packet); err != nil {
		return err
	}
	// The top two bits are the sampling mode.
	rate := float64(max(packet.SamplingInterval&0x3fff, 1))
	for _, r := range packet.Records {
		var to [4]byte
		binary.BigEndian.PutUint32(to[:], uint32(r.DstAddr))
		e.count(netip.AddrFrom4(to), float64(r.DOctets)*rate)
	}
	return nil
}
