package wire

import (
	"slices"
	"testing"
)

func TestABadFlowSpecRouteCostsOnlyItself(t *testing.T) {
	long := slices.Repeat([]byte{3}, 300)
	update := func(origin byte, nlri ...[]byte) []byte {
		reach := slices.Concat([]byte{0, 1, 133, 0, 0}, slices.Concat(nlri...))
		attrs := slices.Concat([]byte{0x40, 1, 1, origin, 0x40, 2, 0, 0xc0, 16, 8, 0x80, 6, 0, 0, 0, 0, 0, 0, 0x90, 14, byte(len(reach) >> 8), byte(len(reach))}, reach)
		return append([]byte{0, 0, byte(len(attrs) >> 8), byte(len(attrs))}, attrs...)
	}
	d := Decoder{Families: AllFamilies, FlowSpec: IPv4.Only(), AS4: true}
	_, o, err := d.Update(nil, update(0, []byte{2, 99, 99}, []byte{0xf1, 44}, long, []byte{9, 1, 0}))
	if err != nil || o.Broken != 0 || o.FlowFault == nil || len(o.Flows) != 2 || o.Flows[1].NLRI != string(long) || len(o.Flows[1].Attrs.Attribute(16)) != 8 {
		t.Errorf("with a length that runs past the end: %+v, %v", o, err)
	}
	_, o, err = d.Update(nil, update(9, []byte{2, 1, 0}))
	if err != nil || len(o.Flows) != 1 || o.Flows[0].Attrs != nil {
		t.Errorf("with a bad attribute: %+v, %v", o, err)
	}
	d.FlowSpec = 0
	_, o, err = d.Update(nil, update(0, []byte{2, 1, 0}))
	if err != nil || o.Flows != nil {
		t.Errorf("without FlowSpec: %+v, %v", o, err)
	}
}
