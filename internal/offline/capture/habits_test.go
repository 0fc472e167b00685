package capture

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

const firstFrame = pcapHeader + 16

// snapped cuts the only packet of a raw file as a snapshot length does.
func snapped(file []byte, length int) []byte {
	file = slices.Clone(file[:firstFrame+length])
	binary.LittleEndian.PutUint32(file[pcapHeader+8:], uint32(length))
	return file
}

func zeroed(packet []byte, fields ...int) []byte {
	packet = slices.Clone(packet)
	for _, at := range fields {
		clear(packet[at:][:2])
	}
	return packet
}

func TestFieldsLeftToTheNetworkCard(t *testing.T) {
	whole := sample.Datagram(sample.Server, 3000).Bytes()
	for format, work := range translating() {
		want, _ := rewrite(t, rawFile(whole), work)
		for _, fields := range [][]int{{atChecksum}, {atLength}, {atLength, atChecksum}} {
			file := rawFile(zeroed(whole, fields...))
			got, summary := rewrite(t, file, work)
			if !bytes.Equal(got, want) || summary.Offloaded != 1 || len(summary.Remarks()) != 1 {
				t.Errorf("%s, zeros at %v: %+v", format, fields, summary)
			}
			got, _ = rewrite(t, snapped(file, 64), work)
			if !bytes.HasPrefix(want[firstFrame:], got[firstFrame:]) {
				t.Errorf("%s, zeros at %v and a short snapshot: %x", format, fields, got)
			}
			got, _ = rewrite(t, rawFile(zeroed(want[firstFrame:], fields...)), restoring)
			if !bytes.Equal(got, rawFile(whole)) {
				t.Errorf("%s, zeros at %v in the core: %x", format, fields, got[:100])
			}
		}

		// Linux's BIG TCP has a length of 0 because the true one does not fit.
		huge := slices.Concat(zeroed(whole, atLength), bytes.Repeat([]byte{7}, 100_000))
		sample.Seal(huge)
		inCore, there := rewrite(t, rawFile(huge), work)
		plain, back := rewrite(t, inCore, restoring)
		if there.Translated != 1 || !bytes.Equal(plain, rawFile(huge)) {
			t.Errorf("%s, over 64 KiB: %+v, then %+v", format, there, back)
		}
	}
	wrong := slices.Clone(whole)
	wrong[atChecksum]++
	_, summary := rewrite(t, rawFile(wrong), translating()["ipip"])
	if summary.Reasons["drop_malformed"] != 1 {
		t.Errorf("a checksum that is wrong and not 0: %+v", summary)
	}
}

func TestEverySnapshotLengthOfAnICMPError(t *testing.T) {
	sent := sample.Datagram(sample.Server, 61)
	copy(sent.Payload[8:], "bytes that the checksum covers, though no capture has them")
	inCore, _ := rewrite(t, rawFile(sent.Bytes()), translating()["ipip"])
	file := rawFile(sample.Error(11, 0, 0, inCore[firstFrame:]).Bytes())
	want, _ := rewrite(t, file, restoring)
	const headers = 20 + 8 + 20 + 20
	for length := 21; length <= len(file)-firstFrame; length++ {
		got, summary := rewrite(t, snapped(file, length), restoring)
		if length < headers && summary.Reasons[shortSnapshot] != 1 ||
			length >= headers && (summary.ICMPRewritten != 1 || !bytes.Equal(got[firstFrame:], want[firstFrame:][:length-20])) {
			t.Errorf("%d bytes: %+v, %x", length, summary, got[firstFrame:])
		}
	}
}

func TestAnInterfaceOfAnotherTypeIsCopied(t *testing.T) {
	order, packet := binary.BigEndian, sample.Datagram(sample.Server, 100).Bytes()
	file := words(order, blockSection, 28, byteOrderMagic, 1<<16, 0, 0, 28)
	for id, link := range []uint32{105, linkRaw} {
		size := uint32(len(packet))
		file = slices.Concat(file, words(order, blockInterface, 20, link<<16, 0, 20, blockEnhanced, 32+size, uint32(id), 0, 0, size, size), packet, words(order, 32+size))
	}
	_, summary := rewrite(t, file, translating()["ipip"])
	if summary.Translated != 1 || summary.Reasons[otherLinkType] != 1 {
		t.Errorf("%+v", summary)
	}
}

func TestLinkFieldsFollowThePacket(t *testing.T) {
	packet := sample.Datagram(sample.Server, 100).Bytes()
	frame := slices.Concat(make([]byte, 12), []byte{0x88, 0x64, 0x11, 0, 0, 1, 0, byte(len(packet) + 2), 0, 0x21}, packet)
	frame = binary.LittleEndian.AppendUint32(frame, crc32.ChecksumIEEE(frame))
	out, _ := rewrite(t, pcapFile(binary.LittleEndian, linkEthernet, nil, frame), translating()["ipip"])
	got := out[firstFrame:]
	if len(got) != len(frame)+20 || got[19] != frame[19]+20 || !hasFCS(got) {
		t.Errorf("PPPoE with a check sequence became %x", got)
	}
}
