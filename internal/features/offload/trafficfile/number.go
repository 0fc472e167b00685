package trafficfile

import (
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// maxBytes is more than any network carries, and far from overflowing a sum.
const maxBytes = 1e30

// maxDoubtful bounds the numbers that wait for a later one to show how to read them.
const maxDoubtful = 1 << 20

var (
	// nfdump scales large numbers unless it is given -N.
	scaled   = regexp.MustCompile(`^(.*\d) ?([kKMGT])B?$`)
	grouped  = regexp.MustCompile(`^[1-9]\d{0,2}(?:_\d{2,3})*_\d{3}(?:[.,]\d+)?$`)
	doubtful = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
	decimal  = regexp.MustCompile(`^\+?\d*(?:([.,])\d*)?(?:[eE][+-]?\d+)?$`)
)

// numbers reads counts of bytes as programs and spreadsheets write them. Whether
// 1.234 is a fraction is told by the file's other numbers.
type numbers struct {
	add func(netip.Addr, float64)
	// point is the file's decimal mark, once some number has shown it.
	point   string
	waiting []waitingNumber
}

type waitingNumber struct {
	to   netip.Addr
	text string
	line int
}

func (n *numbers) take(to netip.Addr, text string, line int) error {
	if whole, err := strconv.ParseUint(text, 10, 64); err == nil {
		n.add(to, float64(whole))
		return nil
	}
	if n.point == "" && doubtful.MatchString(text) && len(n.waiting) < maxDoubtful {
		n.waiting = append(n.waiting, waitingNumber{to, text, line})
		return nil
	}
	value, ok := n.parse(text)
	if !ok || value > maxBytes {
		return fmt.Errorf("%.40q is not a number of bytes", text)
	}
	n.add(to, value)
	return nil
}

func (n *numbers) parse(text string) (value float64, ok bool) {
	scale := 1.0
	m := scaled.FindStringSubmatch(text)
	if m != nil {
		text, scale = m[1], map[string]float64{"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}[m[2]]
	}
	for _, mark := range []string{",", ".", " ", "'", "’", "_"} {
		if mark != n.point && grouped.MatchString(strings.ReplaceAll(text, mark, "_")) {
			n.learn(map[string]string{",": ".", ".": ","}[mark])
			text = strings.ReplaceAll(text, mark, "")
		}
	}
	m = decimal.FindStringSubmatch(text)
	if m == nil {
		return 0, false
	}
	n.learn(m[1])
	value, err := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64)
	return value * scale, err == nil
}

func (n *numbers) learn(point string) {
	if n.point == "" {
		n.point = point
	}
}

// finish reads the numbers that waited. Where nothing showed the decimal mark, a
// comma groups digits, and so does a point in a file with semicolons.
func (n *numbers) finish(separator rune) error {
	for _, w := range n.waiting {
		if n.point == "" && strings.Contains(w.text, ".") && separator != ';' {
			return fmt.Errorf("line %d: %s could be a fraction or %s; write whole numbers of bytes, with no separators", w.line, w.text, strings.Replace(w.text, ".", "", 1))
		}
		value, _ := n.parse(w.text)
		n.add(w.to, value)
	}
	return nil
}
