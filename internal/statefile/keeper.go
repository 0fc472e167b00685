package statefile

import (
	"errors"
	"fmt"
	"reflect"
	"sync"
)

// Keeper writes a file in the background. It is for what the daemon has observed,
// which takes effect whether or not it can be stored. Any goroutine may call its methods.
type Keeper[T Content] struct {
	file   *File
	format Format

	mu sync.Mutex
	// latest is what the file has or is about to get. unsaved is set until a write of it has begun.
	latest           T
	unsaved, writing bool
	// needed is set once there has been something to store.
	needed  bool
	failure error
	writer  sync.WaitGroup
}

// Keep is Open for a file that a Keeper writes.
func Keep[T Content](dir string, format Format) (*Keeper[T], T) {
	file, content := Open[T](dir, format)
	return &Keeper[T]{file: file, format: format, latest: content, needed: !reflect.ValueOf(content).IsZero()}, content
}

// Set replaces the content, which the caller must not change afterwards. If that
// is empty and always has been, no file is made.
func (k *Keeper[T]) Set(content T, empty bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.needed = k.needed || !empty
	if !k.needed || reflect.DeepEqual(content, k.latest) {
		return
	}
	k.latest, k.unsaved = content, true
	if !k.writing {
		k.writing = true
		k.writer.Go(k.write)
	}
}

func (k *Keeper[T]) write() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for k.unsaved {
		content := k.latest
		k.unsaved = false
		k.mu.Unlock()
		err := k.file.Save(content)
		k.mu.Lock()
		k.failure = err
	}
	k.writing = false
}

// Fault returns why the file could not be read or written, or nil.
func (k *Keeper[T]) Fault() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.file.Fault(); err != nil || k.failure == nil {
		return err
	}
	return fmt.Errorf("%s cannot be written (%w), so after a restart %s; check state_dir", k.format.Name, errors.Unwrap(k.failure), k.format.Loss)
}

// Close waits until the latest content is written.
func (k *Keeper[T]) Close() { k.writer.Wait() }
