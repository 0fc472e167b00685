package display

import (
	"encoding/xml"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
)

const awkward = `<b>"x"&\`

var small = api.Show{
	Nodes: []api.Node{{Name: "a", Role: "box", State: "up"}, {Name: awkward, Role: "relay", State: "silent", Key: 67}, {Name: "alone", Role: "relay", State: "no_key"}},
	Links: []api.Link{{A: "a", B: awkward, State: "congested", Cost: 1, Capacity: 1e9, AToB: 9e8, Load: 0.9}, {A: "alone", APort: "eth0", State: "down"}},
}

func TestANameStaysTextInTheDrawing(t *testing.T) {
	svg := string(Sections(small)[0].Figure)
	var texts []string
	for decoder := xml.NewDecoder(strings.NewReader(svg)); ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			t.Fatalf("%v in %s", err, svg)
		}
		if text, ok := token.(xml.CharData); ok {
			texts = append(texts, string(text))
		}
	}
	got := strings.Join(texts, "|")
	if got != "a|"+awkward+"|alone|congested 90%" || strings.Contains(svg, "NaN") {
		t.Errorf("got %q in %s", got, svg)
	}
}

func TestANameStaysTextForGraphviz(t *testing.T) {
	var dot strings.Builder
	Dot(&dot, small)
	want := `"a" -- "<b>\"x\"&amp;\\" [color=orange, label="1\ncongested 90%"];`
	if !strings.Contains(dot.String(), want) || strings.Count(dot.String(), "--") != 1 {
		t.Errorf("got %s", dot.String())
	}
}
