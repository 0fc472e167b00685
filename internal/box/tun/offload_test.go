package tun

import (
	"bytes"
	"math/rand/v2"
	"net"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"
)

// stream builds consecutive TCP packets with gopacket, which is the reference
// for lengths and checksums. change may alter each before it is built.
func stream(t *testing.T, sizes []int, change func(i int, ip *layers.IPv4, tcp *layers.TCP)) [][]byte {
	return streamIn(t, false, sizes, change)
}

// streamIn takes an IPv6 packet's fields from the IPv4 header. A gap in the IDs
// becomes another flow label.
func streamIn(t *testing.T, ipv6 bool, sizes []int, change func(i int, ip *layers.IPv4, tcp *layers.TCP)) (packets [][]byte) {
	t.Helper()
	random := rand.NewChaCha8([32]byte{})
	sequence := uint32(1<<32 - 1500) // wraps, as does the ID
	for i, size := range sizes {
		ip := &layers.IPv4{
			Version: 4, TOS: 0xb8, Id: uint16(65534 + i), Flags: layers.IPv4DontFragment, TTL: 61,
			Protocol: layers.IPProtocolTCP, SrcIP: net.IP{198, 51, 100, 1}, DstIP: net.IP{203, 0, 113, 1},
		}
		tcp := &layers.TCP{
			SrcPort: 40000, DstPort: 443, Seq: sequence, Ack: 7, ACK: true, PSH: i == len(sizes)-1, Window: 512,
			Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindTimestamps, OptionData: []byte("12345678")}},
		}
		if change != nil {
			change(i, ip, tcp)
		}
		payload := make([]byte, size)
		_, _ = random.Read(payload)
		var network interface {
			gopacket.NetworkLayer
			gopacket.SerializableLayer
		} = ip
		if ipv6 {
			network = &layers.IPv6{
				Version: 6, TrafficClass: ip.TOS, FlowLabel: uint32(ip.Id - uint16(i)), HopLimit: ip.TTL,
				NextHeader: ip.Protocol, SrcIP: net.ParseIP("2001:db8::1"), DstIP: net.ParseIP("2001:db8::2"),
			}
		}
		_ = tcp.SetNetworkLayerForChecksum(network)
		buf := gopacket.NewSerializeBuffer()
		options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
		if err := gopacket.SerializeLayers(buf, options, network, tcp, gopacket.Payload(payload)); err != nil {
			t.Fatal(err)
		}
		packets = append(packets, buf.Bytes())
		sequence += uint32(size)
	}
	return packets
}

type recorder struct{ packets [][]byte }

func (r *recorder) Packet(buf []byte) { r.packets = append(r.packets, slices.Clone(buf[Headroom:])) }
func (r *recorder) Malformed()        {}
func (r *recorder) Flush()            {}

// roundTrip batches packets as a Writer does, then reads the frames as a Queue
// does. It returns the number of frames and the packets that came out.
func roundTrip(t *testing.T, packets [][]byte) (int, [][]byte) {
	t.Helper()
	w := &Writer{arena: make([]byte, 0, arenaLen)}
	for _, p := range packets {
		w.Write(p, 0)
	}
	w.finishFrame()
	var got recorder
	r := newReader(&got, nil)
	for i, f := range w.frames {
		frame := w.arena[f.start:][:w.vectors[i].Len]
		if !r.deliver(decodeOffload(frame), withHeadroom(frame[frameStart:])) {
			t.Fatalf("frame %d was refused: %x", i, frame)
		}
	}
	return len(w.frames), got.packets
}

func TestJoiningThenSegmentingKeepsEveryByte(t *testing.T) {
	t.Run("ipv4", func(t *testing.T) { testJoining(t, false) })
	t.Run("ipv6", func(t *testing.T) { testJoining(t, true) })
}

func testJoining(t *testing.T, ipv6 bool) {
	stream := func(t *testing.T, sizes []int, change func(int, *layers.IPv4, *layers.TCP)) [][]byte {
		return streamIn(t, ipv6, sizes, change)
	}
	three := []int{1000, 1000, 1000}
	second := func(change func(*layers.IPv4, *layers.TCP)) [][]byte {
		return stream(t, three, func(i int, ip *layers.IPv4, tcp *layers.TCP) {
			if i == 1 {
				change(ip, tcp)
			}
		})
	}
	damaged := func(i int) [][]byte {
		packets := stream(t, three, nil)
		packets[i][500]++
		return packets
	}
	for name, c := range map[string]struct {
		packets [][]byte
		frames  int
	}{
		"a stream":              {stream(t, []int{1448, 1448, 1448, 333}, nil), 1},
		"more than 64 KiB":      {stream(t, slices.Repeat([]int{1448}, 60), nil), 2},
		"a short packet inside": {stream(t, []int{1000, 999, 1000}, nil), 2},
		"a longer packet":       {stream(t, []int{1000, 1001}, nil), 2},
		"bare acknowledgements": {stream(t, []int{0, 0}, nil), 2},
		"a damaged first":       {damaged(0), 2},
		"a damaged second":      {damaged(1), 3},
		"a push":                {second(func(_ *layers.IPv4, tcp *layers.TCP) { tcp.PSH = true }), 2},
		"a gap in the IDs":      {second(func(ip *layers.IPv4, _ *layers.TCP) { ip.Id += 9 }), 3},
		"a congestion mark":     {second(func(ip *layers.IPv4, _ *layers.TCP) { ip.TOS |= 3 }), 3},
		"another TTL":           {second(func(ip *layers.IPv4, _ *layers.TCP) { ip.TTL-- }), 3},
		"another port":          {second(func(_ *layers.IPv4, tcp *layers.TCP) { tcp.SrcPort++ }), 3},
		"a gap in the stream":   {second(func(_ *layers.IPv4, tcp *layers.TCP) { tcp.Seq++ }), 3},
		"another window":        {second(func(_ *layers.IPv4, tcp *layers.TCP) { tcp.Window++ }), 3},
		"another timestamp":     {second(func(_ *layers.IPv4, tcp *layers.TCP) { tcp.Options[0].OptionData[0]++ }), 3},
		"a FIN":                 {second(func(_ *layers.IPv4, tcp *layers.TCP) { tcp.FIN = true }), 3},
	} {
		frames, got := roundTrip(t, c.packets)
		if frames != c.frames {
			t.Errorf("%s: %d frames, want %d", name, frames, c.frames)
		}
		if !slices.EqualFunc(got, c.packets, bytes.Equal) {
			t.Errorf("%s:\n got %x\nwant %x", name, got, c.packets)
		}
	}
}

func TestAnAggregateBehindAnExtensionHeaderIsCutUp(t *testing.T) {
	extend := func(p []byte) []byte {
		p = slices.Insert(p, ip6Len, unix.IPPROTO_TCP, 0, 1, 4, 0, 0, 0, 0)
		p[ip6NextHeader] = unix.IPPROTO_DSTOPTS
		setLength(p, len(p))
		return p
	}
	whole := streamIn(t, true, []int{2400}, nil)[0]
	be.PutUint16(whole[ip6Len+tcpChecksum:], pseudoSum(whole, len(whole)-ip6Len))
	var got recorder
	r := newReader(&got, nil)
	o := offload{segmentation: unix.VIRTIO_NET_HDR_GSO_TCPV6, segmentSize: 1200, checksumStart: ip6Len + 8}
	r.deliver(o, withHeadroom(extend(whole)))
	want := streamIn(t, true, []int{1200, 1200}, nil)
	want = [][]byte{extend(want[0]), extend(want[1])}
	if !slices.EqualFunc(got.packets, want, bytes.Equal) {
		t.Errorf("got %x\nwant %x", got.packets, want)
	}
}

func TestUnfinishedChecksumsAreFinished(t *testing.T) {
	o := offload{flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, checksumStart: ipLen, checksumOffset: tcpChecksum}
	for size := range 200 {
		want := stream(t, []int{size}, nil)[0]
		got := slices.Clone(want)
		be.PutUint16(got[ipLen+tcpChecksum:], pseudoSum(got, len(got)-ipLen))
		if !o.finishChecksum(got) || !bytes.Equal(got, want) {
			t.Fatalf("payload of %d:\n got %x\nwant %x", size, got, want)
		}
	}
}

func TestSumCarriesThroughAllOnes(t *testing.T) {
	got := sum(bytes.Repeat([]byte{0xff}, MaxPacket-1), 0x1234)
	if got != 0x1234 {
		t.Errorf("sum = %#x, want 0x1234", got)
	}
}

func TestOffloadsThatDoNotFitThePacketAreRefused(t *testing.T) {
	packet := stream(t, []int{100}, nil)[0]
	segments := offload{segmentation: unix.VIRTIO_NET_HDR_GSO_TCPV4, segmentSize: 50}
	for name, c := range map[string]struct {
		offload offload
		length  int
	}{
		"checksum past the end": {offload{flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, checksumStart: 900}, len(packet)},
		"segments of no size":   {offload{segmentation: unix.VIRTIO_NET_HDR_GSO_TCPV4}, len(packet)},
		"an unknown kind":       {offload{segmentation: unix.VIRTIO_NET_HDR_GSO_UDP, segmentSize: 50}, len(packet)},
		"cut in the IP header":  {segments, 12},
		"cut in the TCP header": {segments, 44},
	} {
		var got recorder
		r := newReader(&got, nil)
		if r.deliver(c.offload, withHeadroom(packet[:c.length])) || len(got.packets) > 0 {
			t.Errorf("%s: accepted", name)
		}
	}
}

func withHeadroom(packet []byte) []byte { return append(make([]byte, Headroom), packet...) }
