package names

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/features/carry/message"
)

var (
	east, west = netip.MustParseAddr("10.0.1.2"), netip.MustParseAddr("10.0.2.2")
	start      = time.Unix(1e9, 0)
)

func (r *Registry) tell(t *testing.T, topic channel.Topic, from netip.Addr, value any) {
	t.Helper()
	if err := r.Receive(topic, from, channel.Encode(value), start); err != nil {
		t.Fatal(err)
	}
}

func hello(name string, length int) message.Hello {
	return message.Hello{Name: name, Architectures: []message.Architecture{{Name: "etarch", EtherType: 0x0880, NameLength: length}}}
}

// open returns a registry with east connected, and west only configured.
func open(t *testing.T, dir string) *Registry {
	r := Open(dir, message.NewMailbox(nil))
	r.Configure([]netip.Addr{east, west})
	r.tell(t, message.TopicNames, east, hello("east", 2))
	return r
}

// run returns a command's boxes or its error.
func (r *Registry) run(command string) string {
	words := strings.Fields(command)
	n, err := r.Edit(NameRequest{Remove: words[0] == "remove", Architecture: words[1], Name: words[2], Boxes: words[3:]})
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(n.Boxes)
}

func TestEdit(t *testing.T) {
	dir := t.TempDir()
	r := open(t, dir)
	script := func(steps ...[2]string) {
		t.Helper()
		for _, step := range steps {
			got := r.run(step[0])
			if !strings.Contains(got, step[1]) {
				t.Errorf("%s: got %s, want %s", step[0], got, step[1])
			}
		}
	}
	script([][2]string{
		{"add etarch 0A:01 10.0.1.2 east", "[east]"},
		{"add etarch 0x0a01 10.0.2.2", "[10.0.2.2 east]"},
		{"add etarch 0a0 east", "not a name"},
		{"add etarch 0a0102 east", "the key on east has 2"},
		{"add etarhc 0a01 east", "only etarch"},
		{"add etarch 0a02 east north", "use one of east"},
		{"remove etarch 0a02", "no such name"},
		{"remove etarch 0a01 north", "not among its boxes"},
	}...)
	r.tell(t, message.TopicNames, west, hello("west", 2))
	script([][2]string{
		{"remove etarch 0a01 west", "[east]"},
		{"add etarch 0a02 west", "[west]"},
		{"remove etarch 0a01", "[]"},
	}...)
	r = open(t, dir)
	script([2]string{"add etarch 0a03 west", "[west]"})
	listed := fmt.Sprint(r.List(""))
	if listed != "[{etarch 0a02 [west]} {etarch 0a03 [west]}]" {
		t.Errorf("after a restart: %s", listed)
	}
	for i := range maxWants {
		r.names["etarch"][fmt.Sprintf("%04x", i)] = []string{"east"}
	}
	script([2]string{"add etarch ffff east", "full"}, [2]string{"remove etarch 0000", "[]"})

	r.tell(t, message.TopicNames, west, hello("east", 3))
	got := strings.Join(r.Warnings(), "\n")
	if !strings.Contains(got, "are called east") || !strings.Contains(got, "disagree") {
		t.Errorf("warnings: %s", got)
	}
}

func TestStoredFiles(t *testing.T) {
	want := []Name{
		{Architecture: "etarch", Name: "030000000001", Boxes: []string{"10.0.2.2", "east"}},
		{Architecture: "novagenesis", Name: "0123456789abcdef", Boxes: []string{"east"}},
	}
	diff := cmp.Diff(want, open(t, "testdata/v1").List(""))
	if diff != "" {
		t.Error(diff)
	}
	for text, complaint := range map[string]string{
		`{"version": 1, "names": {"etarch": {"0G": ["east"]}}}`: "damaged",
		`{"version": 1, "na`: "damaged",
		`{"version": 2}`:     "newer",
	} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, format.Name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		r := open(t, dir)
		got := fmt.Sprint(r.Warnings())
		if !strings.Contains(got, complaint) {
			t.Errorf("%s: %s", text, got)
		}
		sent := r.out.Take()[message.Envelope{Topic: message.TopicNames, Neighbor: east}]
		if !strings.Contains(string(sent), `"names":null`) {
			t.Errorf("%s: boxes are not told to keep their names: %s", text, sent)
		}
	}
}

func TestWatch(t *testing.T) {
	r := open(t, t.TempDir())
	miss := func(number uint64, architecture, name string) {
		r.tell(t, message.TopicMisses, east, message.Misses{Box: "east", Misses: []message.Miss{{Number: number, Architecture: architecture, Name: name, Frame: []byte{byte(number)}}}})
	}
	miss(1, "etarch", "0a01")
	miss(2, "other", "0a02")
	miss(3, "etarch", "0a02")
	r.run("add etarch 0a01 east")
	var got []Miss
	_ = r.Watch(context.Background(), "etarch", func(m Miss) error {
		switch got = append(got, m); len(got) {
		case 1:
			miss(3, "etarch", "0a02") // sent again, after the session broke
			miss(4, "etarch", "0a04")
		case 2:
			miss(5, "etarch", "0a05")
			r.Expire(start.Add(2 * message.HoldTime))
			miss(6, "etarch", "0a06")
		default:
			return io.EOF
		}
		return nil
	})
	want := []Miss{{Name: "0a02", Box: "east", Frame: "03"}, {Name: "0a04", Box: "east", Frame: "04"}, {Name: "0a06", Box: "east", Frame: "06", Lost: 1}}
	diff := cmp.Diff(want, got)
	if diff != "" {
		t.Error(diff)
	}
}
