// Package sandbox holds a lab's network namespaces and its directory, and removes
// them however the program ends. It needs root and `ip`.
package sandbox

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/vishvananda/netns"
)

// Sandbox is a set of namespaces, none of which has a link to the machine's own.
type Sandbox struct {
	// Dir holds a directory for each Space.
	Dir string

	spaces       []*Space
	cleaner      *exec.Cmd
	cleanerInput io.WriteCloser
}

// downScript removes the sandbox whose directory it is in. It goes by the
// sandbox's own namespaces, so it also finds what a daemon forked.
const downScript = `#!/bin/sh
script=$(readlink -f "$0")
dir=${script%/*}
each() {
	for path in /run/netns/"${dir##*/}"-*; do
		if [ -e "$path" ]; then echo "netns $1 ${path##*/}"; fi
	done | ip -force -batch -
}
for pid in $(each pids); do kill -9 "$pid" 2>/dev/null; done
each delete
exec rm -rf "$dir"
`

// New makes an empty sandbox.
func New() (*Sandbox, error) {
	// Not under TMPDIR: the path of a Unix socket must stay short.
	dir, err := os.MkdirTemp("/tmp", "asnfwd")
	if err != nil {
		return nil, err
	}
	s := &Sandbox{Dir: dir}
	// Routing daemons drop root, and must still reach their files here.
	if err := errors.Join(os.Chmod(dir, 0o755), os.WriteFile(s.script(), []byte(downScript), 0o755)); err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	if err := s.startCleaner(); err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	return s, nil
}

func (s *Sandbox) script() string { return filepath.Join(s.Dir, "down") }

// startCleaner leaves the removal to a process that waits for our end of a
// pipe to close, which also happens on Ctrl-C, a panic or kill -9.
func (s *Sandbox) startCleaner() (err error) {
	s.cleaner = exec.Command("sh", "-c", `trap '' INT TERM HUP; read -r keep || . "$0"`, s.script())
	s.cleaner.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	s.cleanerInput, err = s.cleaner.StdinPipe()
	if err != nil {
		return err
	}
	return s.cleaner.Start()
}

// Add makes a Space for each name.
func (s *Sandbox) Add(names ...string) ([]*Space, error) {
	if len(names) == 0 {
		return nil, nil
	}
	var added []*Space
	var lines strings.Builder
	for _, name := range names {
		space := &Space{Namespace: filepath.Base(s.Dir) + "-" + name, Dir: filepath.Join(s.Dir, name), handle: netns.None()}
		if err := os.Mkdir(space.Dir, 0o755); err != nil {
			return nil, err
		}
		added = append(added, space)
		fmt.Fprintln(&lines, "netns add", space.Namespace)
	}
	s.spaces = append(s.spaces, added...)
	if err := feed(lines.String(), "ip", "-batch", "-"); err != nil {
		return nil, err
	}
	for _, space := range added {
		var err error
		space.handle, err = netns.GetFromName(space.Namespace)
		if err != nil {
			return nil, err
		}
	}
	return added, nil
}

// Keep makes the sandbox outlive Close and the program, and returns the command
// that removes it.
func (s *Sandbox) Keep() (down string, err error) {
	_, err = io.WriteString(s.cleanerInput, "keep\n")
	return "sh " + s.script(), err
}

// Close ends every process in the sandbox, and removes it.
func (s *Sandbox) Close() error {
	for _, space := range s.spaces {
		space.handle.Close()
	}
	s.cleanerInput.Close()
	if err := s.cleaner.Wait(); err != nil {
		return fmt.Errorf("removing %s: %w", s.Dir, err)
	}
	return nil
}
