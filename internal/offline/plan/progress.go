package plan

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/term"

	"github.com/asnfwd/asnfwd/internal/human"
)

// Progress keeps one line on a terminal up to date. A nil one shows nothing.
type Progress struct {
	terminal *os.File
	due      time.Time
	shown    bool
}

const progressInterval = 200 * time.Millisecond

// NewProgress returns nil unless w is a terminal that can erase a line.
func NewProgress(w io.Writer) *Progress {
	f, ok := w.(*os.File)
	if !ok || !term.IsTerminal(int(f.Fd())) || os.Getenv("TERM") == "dumb" {
		return nil
	}
	return &Progress{terminal: f}
}

// Clear erases the line.
func (p *Progress) Clear() {
	if p != nil && p.shown {
		fmt.Fprint(p.terminal, "\r\x1b[K")
		p.due, p.shown = time.Time{}, false
	}
}

func (p *Progress) show(line string) {
	if time.Now().Before(p.due) {
		return
	}
	// A line that wrapped could not be erased.
	if width, _, err := term.GetSize(int(p.terminal.Fd())); err == nil && width > 0 && len(line) >= width {
		line = line[:width-1]
	}
	fmt.Fprintf(p.terminal, "\r%s\x1b[K", line)
	p.due, p.shown = time.Now().Add(progressInterval), true
}

// step is cheap enough to call for every prefix.
func (p *Progress) step(doing string, done, total int) {
	if p != nil && done%4096 == 0 {
		p.show(fmt.Sprintf("%s: %.0f%%", doing, percent(done, total)))
	}
}

// reading reports on r as it is read. Its size is 0 if it is not known.
func (p *Progress) reading(r io.Reader, name string, size int64, prefixes func() int) io.Reader {
	if p == nil {
		return r
	}
	var done int64
	return readerFunc(func(b []byte) (int, error) {
		part := fmt.Sprintf("%d MB", done/1e6)
		if size > 0 {
			part = fmt.Sprintf("%d%%", 100*done/size)
		}
		p.show(fmt.Sprintf("reading %+q: %s, %s", filepath.Base(name), part, human.Count(prefixes(), "prefix")))
		n, err := r.Read(b)
		done += int64(n)
		return n, err
	})
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(b []byte) (int, error) { return f(b) }
