package steering

import (
	"fmt"

	"github.com/asnfwd/asnfwd/internal/statefile"
)

const (
	fileName      = "steering.json"
	formatVersion = 1
)

type file struct {
	Version int    `json:"version"`
	Rules   []Rule `json:"rules"`
}

func (f file) Check() error {
	for i, r := range f.Rules {
		if err := r.Check(); err != nil {
			return fmt.Errorf("rule %d: %w", i+1, err)
		}
	}
	return nil
}

// Store keeps drains and pins across restarts.
type Store struct{ file *statefile.File }

// Open reads the rules stored in a directory. A file that cannot be read is
// left as it is, and Fault says why.
func Open(dir string) (*Store, []Rule) {
	f, content := statefile.Open[file](dir, statefile.Format{Name: fileName, Version: formatVersion, Loss: "its drains and pins are not in force"})
	return &Store{f}, content.Rules
}

// Fault returns why the stored rules are not in force, or nil.
func (s *Store) Fault() error { return s.file.Fault() }

// Save replaces the stored rules, all at once or not at all.
func (s *Store) Save(rules []Rule) error {
	return s.file.Save(file{formatVersion, append([]Rule{}, rules...)})
}
