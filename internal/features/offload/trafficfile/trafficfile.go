// Package trafficfile reads a record of traffic: lines of address and bytes, the
// CSV of nfdump or pmacct, or a packet capture, each plain or compressed.
package trafficfile

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/features/offload/demand"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
	"github.com/asnfwd/asnfwd/internal/offline/capture"
	"github.com/asnfwd/asnfwd/internal/unpack"
)

// maxAddresses is how many destinations are told apart; see demand.Tally.
const maxAddresses = 1 << 22

const forms = "give lines of address,bytes, the CSV of nfdump (-o csv) or pmacct, or a packet capture"

// Read returns the bytes toward each address, the busiest first.
func Read(r io.Reader) ([]optimizer.Flow, error) {
	content, _, err := unpack.Open(r)
	if err != nil {
		return nil, fmt.Errorf("cannot be read: %w", err)
	}
	tally := demand.NewTally(maxAddresses)
	add := func(to netip.Addr, bytes float64) {
		if bytes > 0 && !to.IsUnspecified() {
			tally.Add(to, bytes)
		}
	}
	switch {
	case capture.IsCapture(content):
		err = capture.Read(content, func(p capture.Packet) { add(p.To, float64(p.Length)) })
	case startsWith(content, "\x0c\xa5"):
		err = errors.New("this is a binary file of nfcapd; convert it with `nfdump -r FILE -o csv`")
	case !unpack.IsText(content):
		err = errors.New("neither text nor a pcap or pcapng file; " + forms)
	default:
		err = readText(unpack.NewText(content), add)
	}
	if err == nil && tally.Samples == 0 {
		err = errors.New("holds no traffic; " + forms)
	}
	return tally.Busiest(maxAddresses), err
}

func startsWith(content *bufio.Reader, magic string) bool {
	start, _ := content.Peek(len(magic))
	return string(start) == magic
}
