package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/dorepo/dorepo/dop"
)

// browserTab is a tab of a headless Chromium that lasts as long as the test.
type browserTab struct {
	t   *testing.T
	ctx context.Context
}

func startBrowser(t *testing.T) browserTab {
	var path string
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if path, _ = exec.LookPath(name); path != "" {
			break
		}
	}
	if path == "" && os.Getenv("CI") != "" {
		t.Fatal("Chromium is not on PATH")
	} else if path == "" {
		t.Skip("Chromium is not on PATH")
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.WSURLReadTimeout(patience), chromedp.Flag("no-sandbox", os.Getuid() == 0))
	for _, flag := range []string{"headless", "disable-gpu", "disable-quic", "no-first-run", "disable-background-networking", "disable-component-update", "disable-sync"} {
		options = append(options, chromedp.Flag(flag, true))
	}
	ctx, cancel := context.WithTimeout(context.Background(), 3*patience)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return browserTab{t, ctx}
}

func (b browserTab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

// goesTo takes a step that loads a page, which must have the status and show the phrases.
func (b browserTab) goesTo(step chromedp.Action[chromedp.Void], status int, phrases ...string) {
	b.t.Helper()
	response, err := chromedp.RunResponse(b.ctx, step)
	must(b.t, err)
	text := b.evaluate("document.body.innerText")
	if int(response.Status) != status {
		b.t.Fatalf("%s has status %d, want %d:\n%s", response.URL, response.Status, status, text)
	}
	wantPhrases(b.t, text, phrases...)
}

func (b browserTab) evaluate(expression string) string {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](expression))
	must(b.t, err)
	return result
}

// drop drags files or folders from the disk onto the page.
func (b browserTab) drop(paths ...string) {
	b.t.Helper()
	data := &input.DragData{Items: []*input.DragDataItem{}, Files: paths, DragOperationsMask: 1}
	for _, stage := range []input.DispatchDragEventType{"dragEnter", "dragOver", "drop"} {
		_, err := chromedp.Call(b.ctx, input.DispatchDragEvent, input.DispatchDragEventParams{Type: stage, X: 300, Y: 300, Data: data})
		must(b.t, err)
	}
}

func clickOn(selector string) chromedp.Action[chromedp.Void] {
	return chromedp.Click(chromedp.CSS(selector))
}

func typeInto(selector, text string) chromedp.Action[chromedp.Void] {
	return chromedp.SendKeys(chromedp.CSS(selector), text)
}

func TestBrowserShowsADifferenceAndBringsTheOldFileBack(t *testing.T) {
	t.Parallel()
	tab, s := startBrowser(t), startServer(t)
	choose := func(text string) {
		tab.do(chromedp.SetUploadFiles(chromedp.CSS("[type=file]"), []string{writeFile(t, "tides.txt", []byte("Tides\n"+text+"\n"))}))
	}
	tab.goesTo(chromedp.Navigate(printedSignInLink(t, s)), 200)
	tab.goesTo(clickOn(`nav a[href="/console/deposit"]`), 200)
	choose("High water at noon")
	tab.goesTo(clickOn("#deposit"), 200, "at noon")
	tab.goesTo(clickOn("#edit"), 200)
	tab.do(clickOn("[name=replace]"))
	choose("High water at dusk")
	tab.goesTo(clickOn("#add"), 200, "are added")
	tab.goesTo(clickOn("#view"), 200, "at dusk")

	tab.goesTo(clickOn("#history"), 200, "Version 2", "Version 1", testPrefix+"/admin")
	tab.goesTo(clickOn(".versions li:first-child .title"), 200, "replaced")
	if got := tab.evaluate(`["del", "ins"].map(tag => document.querySelector(tag).innerText).join(" to ")`); got != "High water at noon to High water at dusk" {
		t.Errorf("the difference is %q", got)
	}
	tab.goesTo(clickOn(".changes button"), 200, "is back", "Version 3")
	tab.goesTo(clickOn("#view"), 200, "at noon")
}

func TestBrowserDepositsFindsPublishesAndDownloads(t *testing.T) {
	t.Parallel()
	tab, s := startBrowser(t), startServer(t)
	const name = "Überfahrt #1+2.bin"
	data := noise(3 << 20)
	file := writeFile(t, name, data)
	folder := filepath.Join(t.TempDir(), "notes")
	must(t, os.MkdirAll(filepath.Join(folder, "drafts"), 0o700))
	must(t, os.WriteFile(filepath.Join(folder, "tides.txt"), []byte("High water at noon"), 0o600))

	tab.goesTo(chromedp.Navigate(printedSignInLink(t, s)), 200, testPrefix+"/admin")
	tab.goesTo(clickOn(`nav a[href="/console/deposit"]`), 200, "Drop files")
	tab.do(typeInto("[name=title]", "Harbour survey"), typeInto("[name=id]", testPrefix+"/admin"),
		chromedp.SetUploadFiles(chromedp.CSS("[type=file]"), []string{file}))
	tab.drop(folder)
	tab.do(chromedp.WaitVisible(chromedp.CSS(".chosen li:nth-child(3)")))
	// The ID is taken. What was typed and chosen outlasts the refusal.
	tab.do(clickOn("#deposit"), chromedp.WaitVisible(chromedp.CSS(".failure")))
	tab.do(typeInto("[name=id]", "/../survey #1+2%"))
	tab.goesTo(clickOn("#deposit"), 200, "is deposited", name, "notes/drafts/", "Empty folder", "notes/tides.txt", "High water at noon")

	tab.goesTo(clickOn(".brand"), 200)
	tab.goesTo(typeInto("[name=q]", "harbour"+kb.Enter), 200, "1 object found")
	tab.goesTo(clickOn(".objects .title"), 200, "Private", testPrefix+"/admin/../survey #1+2%")
	landingPage := tab.evaluate(`document.getElementById("citation").href`)
	tab.goesTo(clickOn("#edit"), 200)
	tab.goesTo(clickOn("#share"), 200, "Anyone can now read")

	// The rest works without the script.
	_, err := chromedp.Call(tab.ctx, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true})
	must(t, err)
	tab.goesTo(chromedp.Reload(), 200)
	tab.do(chromedp.SetUploadFiles(chromedp.CSS("[type=file]"), []string{writeFile(t, "later.txt", []byte("later"))}))
	tab.goesTo(clickOn("#add"), 200, "are added", "later.txt")
	tab.goesTo(clickOn(".account button"), 200, "Sign in")

	tab.goesTo(chromedp.Navigate(landingPage), 200, "Harbour survey", "Public", "Sign in")
	downloads := t.TempDir()
	_, err = chromedp.Call(tab.ctx, browser.SetDownloadBehavior, browser.SetDownloadBehaviorParams{
		Behavior: browser.SetDownloadBehaviorBehaviorAllow, DownloadPath: downloads,
	})
	must(t, err)
	tab.do(clickOn(".files li:last-child .name"))
	eventually(t, func() error {
		saved, err := os.ReadFile(filepath.Join(downloads, name))
		if err == nil && !bytes.Equal(saved, data) {
			err = fmt.Errorf("the download has %d bytes that differ from the deposit", len(saved))
		}
		return err
	})
	eventually(t, func() error {
		for line := range strings.Lines(s.log()) {
			if strings.Contains(line, name) && strings.Contains(line, `"caller":"`+dop.AnonymousID+`"`) {
				return nil
			}
		}
		return errors.New("the log has no anonymous download")
	})
}
