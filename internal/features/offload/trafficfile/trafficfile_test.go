package trafficfile

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
)

var want = []optimizer.Flow{{To: netip.MustParseAddr("198.51.100.7"), Bytes: 2500}, {To: netip.MustParseAddr("2001:db8::1"), Bytes: 500}}

// pcap has the packets of want as raw IP, cut to their headers.
func pcap() string {
	file := []byte("\xd4\xc3\xb2\xa1\x02\x00\x04\x00\x00\x00\x00\x00\x00\x00\x00\x00\x40\x00\x00\x00\x65\x00\x00\x00")
	add := func(length uint32, header []byte) {
		for _, word := range []uint32{0, 0, uint32(len(header)), length} {
			file = binary.LittleEndian.AppendUint32(file, word)
		}
		file = append(file, header...)
	}
	for range 2 {
		add(1250, slices.Concat([]byte{0x45, 0, 1250 >> 8, 1250 & 0xff}, make([]byte, 12), want[0].To.AsSlice()))
	}
	add(500, slices.Concat([]byte{0x60, 0, 0, 0, 460 >> 8, 460 & 0xff}, make([]byte, 18), want[1].To.AsSlice()))
	return string(file)
}

func TestEveryFormGivesTheSameTraffic(t *testing.T) {
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, _ = w.Write([]byte(pcap()))
	_ = w.Close()
	for name, file := range map[string]string{
		"two columns":            "198.51.100.7,2000\n2001:db8::1,500\n198.51.100.7,500",
		"blanks and a comment":   "# bytes by address\n198.51.100.7   2500\n\n2001:db8::1   500\n",
		"a spreadsheet":          "\ufeffTraffic in May;\r\n;\r\nAddress;Bytes\r\n198.51.100.7;2.500\r\n2001:DB8::1;500\r\nTotal;3.000\r\n",
		"quotes and thousands":   "\"bytes\",\"address\"\n\"2,500\",\"198.51.100.7\"\n\"500\",\"2001:db8::1\"\n",
		"fractions":              "198.51.100.7,2.500\n198.51.100.7,2497.5\n2001:db8::1,5e2\n",
		"times before tabs":      "ts\tda\tbyt\n2023-11-14 22:13:20\t198.51.100.7\t2500\n2023-11-14 22:13:20\t2001:db8::1\t500\n",
		"prefixes":               "prefix\tbytes\n198.51.100.7/32\t2500\n2001:db8::1/128\t500\n",
		"nfdump's records":       "ts,te,td,sa,da,sp,dp,pr,ipkt,ibyt,opkt,obyt\n2023-11-14 22:13:21,2023-11-14 22:13:21,0.000,10.0.0.1,198.51.100.7,5,6,UDP,2,2500,0,0\nx,x,0.000,::1,2001:db8::1,5,6,UDP,1,500,0,0\nSummary\nflows,bytes,packets,avg_bps,avg_pps,avg_bpp\n2,3000,3,10000,1,833\n",
		"nfdump's newer records": "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows\nx,0.0,17,10.0.0.1,5,198.51.100.7,6,2,2500,1\nx,0.0,17,::1,5,2001:db8::1,6,1,500,1\n",
		"nfdump's statistics":    "ts,te,td,pr,val,fl,flP,pkt,pktP,byt,bytP\nx,x,2.000,any,198.51.100.7,1,50.0,2,66.7,2500,80.0\nx,x,0.000,any,2001:db8::1,1,50.0,1,33.3,500,20.0\n\nSummary\n",
		"nfdump's own format":    "     Dst IP Addr    Bytes\n    198.51.100.7,   2.5 K\n     2001:db8::1,     500\nSummary: total flows: 2\nTime window: x\n",
		"two files of pmacct":    "SRC_IP,DST_IP,PACKETS,BYTES\n10.0.0.1,198.51.100.7,2,2500\n,,1,60\nSRC_IP,DST_IP,PACKETS,BYTES\n::1,2001:db8::1,1,500\n",
		"a capture":              pcap(),
		"a compressed capture":   zipped.String(),
	} {
		if got, err := Read(strings.NewReader(file)); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func TestDigitsInSeveralGroups(t *testing.T) {
	for text, bytes := range map[string]float64{`"1,234,567"`: 1234567, "1.234.567": 1234567, "1 234 567": 1234567, `"1,234.567"`: 1234.567, `"12,34,567"`: 1234567} {
		got, err := Read(strings.NewReader("198.51.100.7," + text))
		if err != nil || got[0].Bytes != bytes {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
}

func TestFaultsAreNamedWithTheirPlace(t *testing.T) {
	for file, message := range map[string]string{
		"":                                     "holds no traffic",
		"198.51.100.7,1\n198.51.100.300,1\n":   `line 2: "198.51.100.300" is not an IP address`,
		"198.51.100.300,1\n198.51.100.7,1\n":   `line 1: "198.51.100.300,1" is not an address`,
		"DST_IP,PACKETS\n198.51.100.7,1\n":     "line 1: the header has a column of packets",
		"198.51.100.7,-5\n":                    `line 1: "-5" is not a number of bytes`,
		"198.51.100.7,NaN\n":                   `line 1: "NaN" is not a number of bytes`,
		"198.51.100.7,1e400\n":                 `line 1: "1e400" is not a number of bytes`,
		"198.51.100.7,1\n198.51.100.8\n":       "line 2: 198.51.100.8 has no number of bytes",
		"198.51.100.7,2,500\n":                 "line 1: there are more than two columns",
		"address,bytes\n198.51.100.7,2,500\n":  "line 2: there are 3 columns",
		"198.51.100.7,7\n198.51.100.7,2.500\n": "line 2: 2.500 could be a fraction or 2500",
		"\x0c\xa5\x02\x00":                     "nfdump -r FILE -o csv",
		pcap()[:70]:                            "packet 2: the file is cut short",
	} {
		if _, err := Read(strings.NewReader(file)); err == nil || !strings.Contains(err.Error(), message) {
			t.Errorf("%q: got %v, want %q", file, err, message)
		}
	}
}
