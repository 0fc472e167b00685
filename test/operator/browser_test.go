package operator

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// browser is Chromium inside a node, where it can reach nothing but the lab.
type browser struct {
	t   *testing.T
	lab *lab.Lab
	ctx context.Context

	mu      sync.Mutex
	console []string
}

func startBrowser(t *testing.T, l *lab.Lab, node *lab.Node) *browser {
	t.Helper()
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(need.Program(t, "chromium")), chromedp.NoSandbox, chromedp.DisableGPU,
		chromedp.UserDataDir(filepath.Join(node.Dir, "chromium")), chromedp.Env("HOME="+node.Dir, "TMPDIR="+node.Dir),
		chromedp.Flag("no-proxy-server", true),
		chromedp.ModifyCmdFunc(func(cmd *exec.Cmd) {
			inside := node.Command(cmd.Path, cmd.Args[1:]...)
			cmd.Path, cmd.Args, cmd.SysProcAttr = inside.Path, inside.Args, &syscall.SysProcAttr{Setsid: true}
		}))
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	ctx, stopProcess := chromedp.NewExecAllocator(ctx, options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	b := &browser{t: t, lab: l, ctx: ctx}
	messages := chromedp.Console(ctx)
	var reader sync.WaitGroup
	reader.Go(func() {
		for m, err := range messages {
			if err != nil {
				return
			}
			b.mu.Lock()
			b.console = append(b.console, m.String())
			b.mu.Unlock()
		}
	})
	t.Cleanup(func() { closeTab(); stopProcess(); cancel(); reader.Wait() })
	return b
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

// want waits until a JavaScript expression is true.
func (b *browser) want(expression string) {
	b.t.Helper()
	b.lab.Wait(expression, func() error {
		got, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](expression))
		if err != nil {
			return err
		}
		return lab.Equal(got, true)
	})
}

// wantText waits until an element shows some words.
func (b *browser) wantText(selector, words string) {
	b.t.Helper()
	b.lab.Wait(selector+" to show "+words, func() error {
		text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](fmt.Sprintf("document.querySelector(%q).innerText", selector)))
		if err == nil && !strings.Contains(text, words) {
			err = fmt.Errorf("it shows %q", text)
		}
		return err
	})
}

func (b *browser) search(text string) {
	b.t.Helper()
	b.do(chromedp.Evaluate[chromedp.Void](`document.querySelector("input").value = ""`), chromedp.SendKeys("input", text+"\r"))
}

func (b *browser) preferColors(scheme string) {
	b.t.Helper()
	features := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
	if _, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: features}); err != nil {
		b.t.Fatal(err)
	}
}

func (b *browser) wantQuietConsole() {
	b.t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.console) > 0 {
		b.t.Errorf("the console has:\n%s", strings.Join(b.console, "\n"))
	}
}
