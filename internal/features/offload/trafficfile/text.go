package trafficfile

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/asnfwd/asnfwd/internal/unpack"
)

// The names of the two columns, the most specific first, in lower case and
// without punctuation. They include those of nfdump 1.6 and 1.7 and of pmacct.
var (
	addressNames = []string{"da", "dstaddr", "dstip", "dsthost", "ipdst", "dstipaddr", "dstnet", "destination", "destinationaddress", "destinationip", "dst", "dest", "address", "addr", "ip", "ipaddress", "ipaddr", "prefix", "val"}
	bytesNames   = []string{"ibyt", "inbytes", "bytes", "byt", "octets", "totalbytes", "bytecount"}
)

// maxTitleLines is how many lines may come before the header or the first row.
const maxTitleLines = 30

var (
	looksLikeAddress = regexp.MustCompile(`^(\d+\.\d+\.\d+\.\d{1,3}|[[:xdigit:]]*:[[:xdigit:]:]*:)`)
	packetsHeader    = regexp.MustCompile(`(?i)[,;\t]"?(packets|i?pkts?)"?([,;\t]|$)`)
	// Both tools end their output with totals.
	summaryStart = regexp.MustCompile(`(?i)^(summary|(grand |sub)?total|sum\b|for a total of|no matching flows)`)
)

// table is the state of reading rows.
type table struct {
	numbers numbers
	// separator is 0 until the header or the first row is seen.
	separator      rune
	address, bytes int
	// columns is the header's number, or 0 without one.
	columns   int
	titles    int
	inSummary bool
}

func readText(text *unpack.Text, add func(netip.Addr, float64)) error {
	text.KeepTimestamps = true
	t := table{numbers: numbers{add: add}}
	for {
		line, err := text.Line()
		if errors.Is(err, io.EOF) {
			return t.numbers.finish(t.separator)
		}
		if err == nil {
			err = t.take(line, text.Lines())
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", text.Lines(), err)
		}
	}
}

func (t *table) take(line string, number int) error {
	if strings.Trim(line, " \t,;|\"-`") == "" {
		return nil
	}
	if t.separator != 0 {
		cells := split(line, t.separator)
		if to, ok := parseAddress(cell(cells, t.address)); ok {
			return t.row(to, cells, number)
		}
	}
	// Files that were joined repeat their header.
	if t.takeHeader(line) {
		return nil
	}
	start := strings.TrimLeft(line, " \t,;|\"")
	switch {
	case strings.HasPrefix(start, "#"), t.inSummary:
		return nil
	case t.separator == 0:
		return t.takeFirstRow(line, start, number)
	case summaryStart.MatchString(start):
		t.inSummary = true
		return nil
	}
	address := cell(split(line, t.separator), t.address)
	if address == "" && t.columns > 0 {
		return nil // pmacct has rows for frames that are not IP.
	}
	return fmt.Errorf("%.60q is not an IP address", address)
}

const separators = ",;\t| "

func (t *table) takeHeader(line string) bool {
	for _, separator := range separators {
		names := split(line, separator)
		for i, name := range names {
			names[i] = strings.Map(func(r rune) rune {
				if unicode.IsLetter(r) {
					return unicode.ToLower(r)
				}
				return -1
			}, name)
		}
		address, bytes := firstOf(names, addressNames), firstOf(names, bytesNames)
		// A sentence in a title may have both words too.
		if address >= 0 && bytes >= 0 && (separator != ' ' || len(names) == 2 || strings.Contains(line, "  ") && !strings.Contains(line, "Dst IP")) {
			*t = table{numbers: t.numbers, separator: separator, address: address, bytes: bytes, columns: len(names)}
			return true
		}
	}
	return false
}

func firstOf(names, wanted []string) int {
	for _, name := range wanted {
		i := slices.Index(names, name)
		if i >= 0 {
			return i
		}
	}
	return -1
}

// takeFirstRow reads a file that has no header, and skips titles.
func (t *table) takeFirstRow(line, start string, number int) error {
	for _, separator := range separators {
		cells := split(line, separator)
		first := slices.IndexFunc(cells, func(c string) bool { return c != "" })
		if to, ok := parseAddress(cell(cells, first)); ok && len(cells) > first+1 {
			t.separator, t.address, t.bytes = separator, first, first+1
			return t.row(to, cells, number)
		}
	}
	if packetsHeader.MatchString(line) {
		return errors.New("the header has a column of packets, but none of bytes")
	}
	t.titles++
	if looksLikeAddress.MatchString(start) || t.titles > maxTitleLines {
		return fmt.Errorf("%.60q is not an address and its bytes, and no header names those columns; %s", line, forms)
	}
	return nil
}

func (t *table) row(to netip.Addr, cells []string, number int) error {
	t.inSummary = false
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	switch {
	case cell(cells, t.bytes) == "":
		return fmt.Errorf("%s has no number of bytes", to)
	case t.columns == 0 && len(cells) > t.bytes+1:
		return errors.New("there are more than two columns; add a header that names two of them address and bytes, and put no commas in numbers")
	case t.columns > 0 && len(cells) > t.columns:
		return fmt.Errorf("there are %d columns, and the header has %d; put no commas in numbers", len(cells), t.columns)
	}
	return t.numbers.take(to, cells[t.bytes], number)
}

func cell(cells []string, i int) string {
	if i < 0 || i >= len(cells) {
		return ""
	}
	return cells[i]
}

func split(line string, separator rune) []string {
	if separator == ' ' {
		return strings.Fields(line)
	}
	cells := strings.Split(line, string(separator))
	if strings.Contains(line, `"`) {
		r := csv.NewReader(strings.NewReader(line))
		r.Comma, r.LazyQuotes, r.TrimLeadingSpace = separator, true, separator != '\t'
		if quoted, err := r.Read(); err == nil {
			cells = quoted
		}
	}
	for i := range cells {
		cells[i] = strings.Trim(cells[i], ` "'`)
	}
	return cells
}

// parseAddress takes a prefix for its first address.
func parseAddress(text string) (netip.Addr, bool) {
	if p, err := netip.ParsePrefix(text); err == nil {
		return p.Addr().Unmap(), true
	}
	a, err := netip.ParseAddr(strings.Trim(text, "[]"))
	return a.Unmap().WithZone(""), err == nil
}
