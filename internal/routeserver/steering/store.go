package steering

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

const (
	fileName      = "steering.json"
	formatVersion = 1
)

type file struct {
	Version int    `json:"version"`
	Rules   []Rule `json:"rules"`
}

// Store keeps drains and pins across restarts.
type Store struct {
	path string
	// fault is why the file could not be read; newer, that a later release wrote it.
	fault error
	newer bool
}

// Open reads the rules stored in a directory. A file that cannot be read is
// left as it is, and Fault says why.
func Open(dir string) (*Store, []Rule) {
	s := &Store{path: filepath.Join(dir, fileName)}
	rules, err := s.read()
	switch {
	case s.newer:
		s.fault = fmt.Errorf("%s: %w; its drains and pins are not in force: upgrade asnfwd, or move the file away and restart", s.path, err)
	case err != nil:
		s.fault = fmt.Errorf("%s is damaged (%w); its drains and pins are not in force: repair it and restart, or enter them again, which sets the file aside", s.path, err)
	}
	return s, rules
}

func (s *Store) read() ([]Rule, error) {
	data, err := os.ReadFile(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var f file
	err = json.Unmarshal(data, &f)
	switch s.newer = f.Version > formatVersion; {
	case s.newer:
		return nil, fmt.Errorf("format version %d is newer than this release's %d", f.Version, formatVersion)
	case err != nil:
		return nil, err
	case f.Version < 1:
		return nil, errors.New("no format version")
	}
	for i, r := range f.Rules {
		if err := r.Check(); err != nil {
			return nil, fmt.Errorf("rule %d: %w", i+1, err)
		}
	}
	return f.Rules, nil
}

// Fault returns why the stored rules are not in force, or nil.
func (s *Store) Fault() error { return s.fault }

// Save replaces the stored rules, all at once or not at all. A damaged file is
// first renamed, never overwritten.
func (s *Store) Save(rules []Rule) error {
	if s.newer {
		return s.fault
	}
	if err := s.write(rules); err != nil {
		return fmt.Errorf("storing the change, which is not in force: %w; check state_dir", err)
	}
	s.fault = nil
	return nil
}

func (s *Store) write(rules []Rule) error {
	data, err := json.MarshalIndent(file{formatVersion, append([]Rule{}, rules...)}, "", "  ")
	if err != nil {
		return err
	}
	dir, next := filepath.Dir(s.path), s.path+".new"
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return err
	}
	if err := os.WriteFile(next, append(data, '\n'), 0o600); err != nil {
		return err
	}
	if err := syncPath(next); err != nil {
		return err
	}
	if s.fault != nil {
		aside := s.path + ".damaged-" + time.Now().UTC().Format("20060102T150405.000Z")
		if err := os.Rename(s.path, aside); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := os.Rename(next, s.path); err != nil {
		return err
	}
	return syncPath(dir)
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
