package fwdtable

import (
	"encoding/binary"
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/translate"
)

func TestUpgradeReadsLayout2(t *testing.T) {
	const group = 1<<16 + 2
	old := Layout2{Blocks: make([]byte, (group+1)*1024), Targets: make([]byte, 4*8), Exits: make([]byte, 3*16)}
	slot := func(block, i int, v uint32) { binary.LittleEndian.PutUint32(old.Blocks[block*1024+i*4:], v) }
	slot(1<<16, 0, 1)
	slot(20<<8|1, 2, 24<<24|2)
	slot(20<<8|1, 3, 1<<31|group)
	slot(20<<8|1, 4, 1<<31|group+1)
	slot(group, 9, 32<<24|3)
	for i, word := range []uint64{0, 1<<63 | 2<<32, 1<<63 | 2<<47 | 1<<32 | 0x0b000007, 1<<63 | 1<<62} {
		binary.LittleEndian.PutUint64(old.Targets[i*8:], word)
	}
	for i, word := range []uint64{0, 0, 0x0b800201<<32 | 0xc0000201, 1<<33 | 3, 0x0b800202<<32 | 0xc0000202, 0} {
		binary.LittleEndian.PutUint64(old.Exits[i*8:], word)
	}
	shared, ours := ample(netip.Prefix{}), west
	ours.Place = translate.Place{Port: 3, Down: true}
	Upgrade(old, shared)
	table := Adopt(shared)
	for a, want := range map[string]translate.Target{
		"20.1.2.1": {OriginLocator: addr("11.0.0.7"), Exit: ours, Backup: east},
		"20.1.3.9": {Native: true},
		"20.1.3.8": {Exit: east},
		"20.1.4.1": {Exit: east},
	} {
		got := lookup(table, addr(a))
		if got != want {
			t.Errorf("%s:\n got %+v\nwant %+v", a, got, want)
		}
	}
}
