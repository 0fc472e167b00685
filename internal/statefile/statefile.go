// Package statefile keeps a JSON file in state_dir. The file carries a format
// version and is replaced all at once. One that cannot be read is never
// overwritten.
package statefile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/google/renameio/v2"
)

// Format describes one kind of file.
type Format struct {
	Name string
	// Version is what this release writes. It reads any from 1 up to that.
	Version int
	// Loss says what is missed while the file cannot be read, as in "its drains
	// and pins are not in force".
	Loss string
}

// Content is a struct that has a field named "version" in JSON.
type Content interface {
	// Check says what is wrong with content that was read.
	Check() error
}

// File is one stored file. Save waits for the disk, so it must not be called from
// the daemon's loop, nor twice at once. Any goroutine may call Fault.
type File struct {
	path string
	// fault is why the file could not be read; newer, that a later release wrote it.
	fault error
	newer bool
	// replaced is set once Save has succeeded, which ends the fault.
	replaced atomic.Bool
}

// Open returns the content of a file in a directory. That is zero if there is
// no file, or if Fault says why it cannot be read.
func Open[T Content](dir string, format Format) (*File, T) {
	f := &File{path: filepath.Join(dir, format.Name)}
	var content, none T
	err := f.read(&content, format.Version)
	if err == nil {
		err = content.Check()
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case f.newer:
		f.fault = fmt.Errorf("%s: %w; %s: upgrade asnfwd, or move the file away and restart", f.path, err, format.Loss)
	case err != nil:
		f.fault = fmt.Errorf("%s is damaged (%w); %s: repair it and restart, or enter them again, which sets the file aside", f.path, err, format.Loss)
	default:
		return f, content
	}
	return f, none
}

func (f *File) read(content any, newest int) error {
	data, err := os.ReadFile(f.path)
	if err != nil {
		return err
	}
	var head struct{ Version int }
	err = json.Unmarshal(data, &head)
	f.newer = head.Version > newest
	switch {
	case f.newer:
		return fmt.Errorf("format version %d is newer than this release's %d", head.Version, newest)
	case err != nil:
		return err
	case head.Version < 1:
		return errors.New("no format version")
	}
	return json.Unmarshal(data, content)
}

// Fault returns why the file could not be read, or nil.
func (f *File) Fault() error {
	if f.replaced.Load() {
		return nil
	}
	return f.fault
}

// Save replaces the file, all at once or not at all. A damaged one is first
// renamed, and one from a later release is left alone.
func (f *File) Save(content Content) error {
	if f.newer {
		return f.fault
	}
	if err := f.write(content); err != nil {
		return fmt.Errorf("storing the change, which is not in force: %w; check state_dir", err)
	}
	f.replaced.Store(true)
	return nil
}

func (f *File) write(content Content) error {
	data, err := json.MarshalIndent(content, "", "  ")
	if err != nil {
		return err
	}
	dir := filepath.Dir(f.path)
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return err
	}
	next, err := renameio.NewPendingFile(f.path, renameio.WithTempDir(dir), renameio.WithPermissions(0o600))
	if err != nil {
		return err
	}
	defer next.Cleanup() //nolint:errcheck // at worst a temporary file is left
	if _, err := next.Write(append(data, '\n')); err != nil {
		return err
	}
	if f.Fault() != nil {
		aside := f.path + ".damaged-" + time.Now().UTC().Format("20060102T150405.000Z")
		if err := os.Rename(f.path, aside); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := next.CloseAtomicallyReplace(); err != nil {
		return err
	}
	return syncPath(dir) // Without this the rename could be lost in a power cut.
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
