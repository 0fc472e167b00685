package collector

import (
	"bytes"
	"fmt"
	"hash/maphash"
	"net/netip"

	"github.com/netsampler/goflow2/v2/decoders/netflow"

	"github.com/asnfwd/asnfwd/internal/offline/capture"
)

// record has the fields of a flow record or an option record. NetFlow 9 and IPFIX
// number them alike.
type record []netflow.DataField

func (r record) bytes(types ...uint16) []byte {
	for _, wanted := range types {
		for _, f := range r {
			value, _ := f.Value.([]byte)
			if f.Type == wanted && !f.PenProvided && !isPadding(value) {
				return value
			}
		}
	}
	return nil
}

// number returns the first of some fields that is there and is not 0.
func (r record) number(types ...uint16) (n uint64) {
	for _, b := range r.bytes(types...) {
		n = n<<8 | uint64(b)
	}
	return n
}

// rate returns for how many packets one stands, or 0 if the record does not say.
func (r record) rate() float64 {
	run := float64(r.number(netflow.IPFIX_FIELD_samplingPacketInterval))
	if run > 0 {
		if r.has(netflow.IPFIX_FIELD_samplingPacketSpace) {
			return (run + float64(r.number(netflow.IPFIX_FIELD_samplingPacketSpace))) / run
		}
		return run
	}
	taken := float64(r.number(netflow.IPFIX_FIELD_samplingSize))
	if taken > 0 {
		return float64(r.number(netflow.IPFIX_FIELD_samplingPopulation)) / taken
	}
	return float64(r.number(netflow.IPFIX_FIELD_samplingInterval, netflow.IPFIX_FIELD_samplerRandomInterval))
}

func (r record) has(wanted uint16) bool {
	for _, f := range r {
		if f.Type == wanted && !f.PenProvided {
			return true
		}
	}
	return false
}

func (e *Exporter) records(s set, t *template) error {
	for in := bytes.NewBuffer(s.body); in.Len() >= t.size && !isPadding(in.Bytes()); {
		fields, err := netflow.DecodeDataSetUsingFields(s.version, in, t.fields)
		if err != nil {
			return fmt.Errorf("a record of template %d: %w", s.id, errCutShort)
		}
		r := record(fields)
		if t.options && s.version == netflow9 {
			r = r[t.scopes:] // Its scopes are numbered apart from its fields.
		}
		by := sampler{s.domain, r.number(netflow.IPFIX_FIELD_samplerId, netflow.IPFIX_FIELD_selectorId)}
		if t.options {
			e.rates.set(by, r.rate(), e.count)
		} else {
			e.flow(by, r)
		}
	}
	return nil
}

func (e *Exporter) flow(by sampler, r record) {
	to, _ := netip.AddrFromSlice(r.bytes(netflow.IPFIX_FIELD_destinationIPv4Address, netflow.IPFIX_FIELD_destinationIPv6Address))
	octets := r.number(netflow.IPFIX_FIELD_octetDeltaCount, netflow.IPFIX_FIELD_postOctetDeltaCount,
		netflow.IPFIX_FIELD_layer2OctetDeltaCount, netflow.IPFIX_FIELD_initiatorOctets, netflow.IPFIX_FIELD_dataLinkFrameSize)
	if !to.IsValid() {
		// Some routers export the start of each sampled frame, as in sFlow.
		to, _ = capture.Destination(r.bytes(netflow.IPFIX_FIELD_dataLinkFrameSection), true)
	}
	total := r.number(netflow.IPFIX_FIELD_octetTotalCount)
	if octets == 0 && total > 0 {
		octets = e.totals.growth(r, total)
	}
	rate := r.rate()
	if rate > 0 {
		e.count(to, float64(octets)*rate)
	} else if to.IsValid() {
		e.rates.scale(unscaled{by, to, float64(octets)}, e.count)
	}
}

// maxTotals is how many flows' running totals each of two generations holds.
const maxTotals = 1 << 16

// totals turns the running totals that some exporters send into differences.
type totals struct{ current, previous map[uint64]uint64 }

var flowSeed = maphash.MakeSeed()

var flowIdentity = []uint16{
	netflow.IPFIX_FIELD_sourceIPv4Address, netflow.IPFIX_FIELD_destinationIPv4Address,
	netflow.IPFIX_FIELD_sourceIPv6Address, netflow.IPFIX_FIELD_destinationIPv6Address,
	netflow.IPFIX_FIELD_protocolIdentifier, netflow.IPFIX_FIELD_sourceTransportPort, netflow.IPFIX_FIELD_destinationTransportPort,
	netflow.IPFIX_FIELD_ingressInterface, netflow.IPFIX_FIELD_flowId,
	netflow.IPFIX_FIELD_flowStartSysUpTime, netflow.IPFIX_FIELD_flowStartSeconds, netflow.IPFIX_FIELD_flowStartMilliseconds,
}

// growth returns what a flow has added since its last record. A total that has
// fallen has restarted from 0.
func (t *totals) growth(r record, total uint64) uint64 {
	var h maphash.Hash
	h.SetSeed(flowSeed)
	for _, field := range flowIdentity {
		_, _ = h.Write(r.bytes(field))
		_ = h.WriteByte(0)
	}
	flow := h.Sum64()
	last, ok := t.current[flow]
	if !ok {
		last = t.previous[flow]
	}
	if t.current == nil || len(t.current) >= maxTotals {
		t.previous, t.current = t.current, map[uint64]uint64{}
	}
	t.current[flow] = total
	if total < last {
		return total
	}
	return total - last
}
