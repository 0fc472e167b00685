package tables

import (
	"path/filepath"
	"reflect"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

func TestAnIPv6TableSurvivesItsFile(t *testing.T) {
	table, file := Generate(Options{Prefixes: 100, Family: lab.IPv6}), filepath.Join(t.TempDir(), "table.mrt")
	if err := table.WriteMRT(file); err != nil {
		t.Fatal(err)
	}
	got := Read(t, lab.IPv6, file)
	if !reflect.DeepEqual(got, table) {
		t.Errorf("got %v, want %v", got, table)
	}
}
