package channel

import (
	"fmt"
	"net/netip"
	"testing"
	"time"
)

var box, oldBox = netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.0.3")

func connected(heard *time.Time) *Channel {
	c := New()
	for address, version := range map[netip.Addr]int{box: Version, oldBox: 1} {
		c.AddPeer(address)
		c.SessionUp(address, Session{Version: version, Heard: func() time.Time { return *heard }})
	}
	return c
}

func wantSent(t *testing.T, c *Channel, to netip.Addr, routesHeld bool, want string) {
	t.Helper()
	got := map[Topic]string{}
	c.Flush(to, routesHeld, func(topic Topic, text []byte) { got[topic] = string(text) })
	if fmt.Sprint(got) != want {
		t.Errorf("%s was sent %v, want %s", to, got, want)
	}
}

func TestEachPeerGetsTheLatestMessageThatItsVersionKnows(t *testing.T) {
	c := connected(new(time.Time))
	c.Send(TopicSteering, Everyone, []byte("old"))
	c.Send(TopicSteering, Everyone, []byte("new"))
	c.Send(5, box, []byte("own"))
	c.Send(5, Everyone, []byte("all"))
	wantSent(t, c, oldBox, false, "map[0:new]")
	wantSent(t, c, box, true, "map[5:own]")
	wantSent(t, c, box, false, "map[0:new]")
	wantSent(t, c, box, false, "map[]")

	c.Send(5, box, nil)
	c.SessionDown(box, false)
	c.SessionUp(box, Session{Version: Version, NoRoutes: true})
	wantSent(t, c, box, false, "map[5:all]")
}

func TestFramesKeepTheReleasedFormat(t *testing.T) {
	frames := Frames(3, []byte("abcdef"), 4)
	if fmt.Sprintf("%q", frames) != `["\aabc" "\x06def"]` {
		t.Fatalf("got %q", frames)
	}
	var r Reassembler
	_, early := r.Add(frames[0])
	m, complete := r.Add(frames[1])
	if early || !complete || m.Topic != 3 || string(m.Text) != "abcdef" || r.Accepts(nil) {
		t.Errorf("got %+v", m)
	}
}

func TestWhenABoxCountsAsFailed(t *testing.T) {
	timers := BoxTimers{Silence: 5 * time.Second, Restart: time.Minute}
	for name, c := range map[string]struct {
		quiet             time.Duration
		end               string
		survives, stalled bool
		state             State
		failed            bool
	}{
		"heard":                            {quiet: time.Second, state: Alive},
		"silent within its timer":          {quiet: 4 * time.Second, state: Silent},
		"silent beyond it":                 {quiet: 6 * time.Second, state: Silent, failed: true},
		"silent while we were stalled":     {quiet: 6 * time.Second, stalled: true, state: Silent},
		"closed":                           {end: "close", state: Closed, failed: true},
		"closed, and forwarding":           {end: "close", quiet: 30 * time.Second, survives: true, state: Closed},
		"closed for longer than a restart": {end: "close", quiet: 2 * time.Minute, survives: true, state: Closed, failed: true},
		"timed out":                        {end: "timeout", survives: true, state: Lost, failed: true},
	} {
		heard := time.Unix(1e9, 0)
		channel, now := connected(&heard), heard.Add(c.quiet)
		if c.end != "" {
			channel.SessionDown(box, c.end == "timeout")
		}
		if !c.stalled {
			channel.Tick(now.Add(-Heartbeat))
		}
		channel.Tick(now)
		state, failed := channel.Peer(box, now).State, channel.BoxFailed(box, c.survives, timers, now)
		if state != c.state || failed != c.failed {
			t.Errorf("%s: state %d, failed %t", name, state, failed)
		}
	}
}
