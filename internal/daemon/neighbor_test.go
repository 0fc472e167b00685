package daemon

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
)

// sentToBoxes returns the rules of the control channel's steering state.
func (s *site) sentToBoxes() []steering.Rule {
	rules, err := ask(s.t.Context(), s.daemon, func(r *router) ([]steering.Rule, error) { return r.server.Steering().Rules, nil })
	if err != nil {
		s.t.Fatal(err)
	}
	return rules
}

func TestADrainOfAnASCoversLaterExitsAndSurvivesARestart(t *testing.T) {
	s, exitC := newSite(t), addr("192.0.2.3")
	s.leavesBy("20.0.0.1", exitA)
	s.steer(control.SteerRequest{Action: "drain", Neighbor: 7}, "no exit leads to AS 7")
	s.steer(control.SteerRequest{Action: "drain", Neighbor: 65101}, "1 prefix has no other exit than those toward AS 65101, such as 30.0.0.0/16")
	result := s.steer(control.SteerRequest{Action: "drain", Neighbor: 65101, Force: true}, "")
	if !slices.Equal(result.Exits, []netip.Addr{exitA}) || len(result.Moves) != 1 || result.Moves[0].Prefixes != 2 || result.Rule.Describe() != "drain AS65101" {
		t.Errorf("got %+v", result)
	}
	s.leavesBy("20.0.0.1", exitB)

	s.upstreams[0].Announce(pathVia(exitC, "20.1.0.0/16", 7))
	s.until("the new exit to be drained", func() bool { return len(s.status().Steering) == 2 })
	s.leavesBy("20.1.0.1", exitB)
	sent := s.sentToBoxes()
	if len(sent) != 2 || sent[0].Exit != exitA || sent[1].Exit != exitC || sent[0].Neighbor+sent[1].Neighbor != 0 {
		t.Errorf("boxes should get plain drains of both exits, and get %+v", sent)
	}
	s.steer(control.SteerRequest{Action: "undrain", Exit: exitC}, "asnfwd undrain AS65101")

	// Earlier releases want version 1, and an exit in every rule.
	var stored struct {
		Version int
		Rules   []struct{ Kind, Exit string }
	}
	text, err := os.ReadFile(filepath.Join(filepath.Dir(s.path), "steering.json"))
	if err != nil || json.Unmarshal(text, &stored) != nil || fmt.Sprint(stored) != "{1 [{drain 192.0.2.1}]}" {
		t.Errorf("stored %s, %v", text, err)
	}

	s.halt()
	s.boot()
	s.until("both paths", func() bool { return len(s.lookup("20.1.0.1").Paths) == 2 })
	s.leavesBy("20.1.0.1", exitB)
	s.steer(control.SteerRequest{Action: "drain", Exit: exitA, Force: true}, "")
	s.steer(control.SteerRequest{Action: "undrain", Neighbor: 65101}, "")
	s.leavesBy("20.1.0.1", exitC)
	s.leavesBy("20.0.0.1", exitB)
	s.steer(control.SteerRequest{Action: "undrain", Neighbor: 65101}, "AS 65101 has no drain")
}

func TestAnASCanBeDrainedBeforeItHasAnExitOrForLater(t *testing.T) {
	s := newSite(t)
	s.steer(control.SteerRequest{Action: "drain", Neighbor: 64999, Force: true}, "")
	later := s.steer(control.SteerRequest{Action: "drain", Neighbor: 65101, Force: true, At: time.Now().Add(time.Hour)}, "")
	if later.Rule.State != "scheduled" || len(later.Moves) != 1 || len(s.sentToBoxes()) != 0 || len(s.status().Steering) != 2 {
		t.Errorf("got %+v; the status has %+v, and boxes get %+v", later, s.status().Steering, s.sentToBoxes())
	}
}

func TestLookupRanksEveryPath(t *testing.T) {
	s := newSite(t)
	s.until("both paths", func() bool { return len(s.lookup("20.0.0.1").Paths) == 2 })
	paths := s.lookup("20.0.0.1").Paths
	got := fmt.Sprint(paths[0].Best, paths[0].Cells(), paths[1].Best, paths[1].Cells())
	if got != "true [best 127.0.0.2 192.0.2.1 100 0 65101 7] false [lost on as_path 127.0.0.3 192.0.2.2 100 0 65102 9 7]" {
		t.Errorf("got %s", got)
	}
}
