package main

import (
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/asnfwd/asnfwd/internal/control"
)

func manual(t *testing.T, pages ...string) (text string) {
	for _, page := range pages {
		data, err := os.ReadFile("../../docs/" + page)
		if err != nil {
			t.Fatal(err)
		}
		text += string(data)
	}
	return text
}

func TestTheManualHasEveryCommandAndFlag(t *testing.T) {
	reference, withPlan := manual(t, "reference/README.md"), manual(t, "reference/README.md", "features/plan.md")
	for _, cmd := range newRoot().Commands() {
		if !strings.Contains(reference, "`"+cmd.Name()) {
			t.Errorf("the command %s is missing", cmd.Name())
		}
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if !strings.Contains(withPlan, "--"+f.Name) {
				t.Errorf("%s --%s is missing", cmd.Name(), f.Name)
			}
		})
	}
}

func TestTheReferenceHasEveryJSONField(t *testing.T) {
	reference := manual(t, "reference/README.md")
	for _, reply := range []any{
		control.Status{}, control.Neighbor{}, control.Lookup{}, control.Route{}, control.Exit{}, control.Rule{},
		control.SteerResult{}, control.Move{}, control.Top{}, control.TopOrigin{}, control.TopExit{}, control.RPKI{}, control.Cache{},
	} {
		for _, field := range reflect.VisibleFields(reflect.TypeOf(reply)) {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" && !strings.Contains(reference, "`"+name+"`") {
				t.Errorf("%s of %T is missing", name, reply)
			}
		}
	}
}
