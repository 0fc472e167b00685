package collector

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/netsampler/goflow2/v2/decoders/sflow"

	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
	"github.com/asnfwd/asnfwd/internal/offline/capture"
)

// Protocols of a sampled header.
const (
	headerEthernet = 1
	headerIPv4     = 11
	headerIPv6     = 12
)

// xdr reads the framing of a datagram. After a fault it returns zeros.
type xdr struct {
	rest  []byte
	short bool
}

func (x *xdr) take(n uint32) []byte {
	if x.short || uint64(n) > uint64(len(x.rest)) {
		x.short = true
		return nil
	}
	taken := x.rest[:n]
	x.rest = x.rest[n:]
	return taken
}

func (x *xdr) word() uint32 {
	b := x.take(4)
	if b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

// sflow walks the samples itself, and has goflow2 decode the records that matter.
// Its decoder for whole datagrams allocates for any number of records that an
// expanded sample claims, and gives up on a datagram at one sample or record that
// it does not know, where sFlow says to skip it.
func (e *Exporter) sflow(datagram []byte) error {
	x := xdr{rest: datagram[4:]}
	switch kind := x.word(); kind {
	case 0:
	case 1:
		x.take(4)
	case 2:
		x.take(16)
	default:
		return fmt.Errorf("its agent has an address of the unknown type %d", kind)
	}
	x.take(12) // sub-agent, sequence number and uptime
	var flows []optimizer.Flow
	for n := x.word(); n > 0 && !x.short; n-- {
		format := x.word()
		sample := xdr{rest: x.take(x.word())}
		if format != sflow.SAMPLE_FORMAT_FLOW && format != sflow.SAMPLE_FORMAT_EXPANDED_FLOW {
			continue
		}
		flow, err := flowSample(&sample, format == sflow.SAMPLE_FORMAT_EXPANDED_FLOW)
		if err != nil {
			return err
		}
		flows = append(flows, flow)
	}
	if x.short {
		return errCutShort
	}
	for _, f := range flows {
		e.count(f.To, f.Bytes)
	}
	return nil
}

// flowSample returns one flow, however many records describe the packet. Each
// sample states its own rate, so the sample pool, which restarts, is not needed.
func flowSample(x *xdr, expanded bool) (flow optimizer.Flow, err error) {
	source, ports := uint32(4), uint32(8)
	if expanded {
		source, ports = 8, 16
	}
	x.take(4 + source)
	rate := max(x.word(), 1)
	x.take(8 + ports)
	for n := x.word(); n > 0 && !x.short; n-- {
		header := sflow.RecordHeader{DataFormat: x.word(), Length: x.word()}
		body := x.take(header.Length)
		describes := header.DataFormat == sflow.FLOW_TYPE_RAW || header.DataFormat == sflow.FLOW_TYPE_IPV4 || header.DataFormat == sflow.FLOW_TYPE_IPV6
		if !describes || flow.To.IsValid() || x.short {
			continue
		}
		record, err := sflow.DecodeFlowRecord(&header, bytes.NewBuffer(body))
		if err != nil {
			return flow, err
		}
		to, length := packetIn(record)
		flow = optimizer.Flow{To: to, Bytes: float64(length) * float64(rate)}
	}
	if x.short {
		return flow, errCutShort
	}
	return flow, nil
}

// packetIn returns an unset address for a packet that is not IP.
func packetIn(record sflow.FlowRecord) (to netip.Addr, length uint32) {
	switch r := record.Data.(type) {
	case sflow.SampledHeader:
		if r.Protocol == headerEthernet || r.Protocol == headerIPv4 || r.Protocol == headerIPv6 {
			to, _ = capture.Destination(r.HeaderData, r.Protocol == headerEthernet)
		}
		return to, r.FrameLength
	case sflow.SampledIPv4:
		to, _ = netip.AddrFromSlice(r.DstIP)
		return to, r.Length
	case sflow.SampledIPv6:
		to, _ = netip.AddrFromSlice(r.DstIP)
		return to, r.Length
	}
	return to, 0
}
