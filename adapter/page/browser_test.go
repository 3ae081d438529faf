package page_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

// behindPrefix returns the page's URL on a proxy that serves redband under a path and nothing elsewhere,
// so that any URL in the page that is not relative fails.
func behindPrefix(t *testing.T, redband *testenv.Server) string {
	target, err := url.Parse(redband.URL)
	require.NoError(t, err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	// The page cancels the requests that it no longer needs, which the default handler would log.
	proxy.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) }
	server := httptest.NewServer(http.StripPrefix("/history", proxy))
	t.Cleanup(server.Close)
	return server.URL + "/history/"
}

// tab is the one tab of a real Chromium. Its methods fail the test that it was last given to.
type tab struct {
	t    *testing.T
	ctx  context.Context
	home string

	mu         sync.Mutex
	complaints []string
}

func openBrowser(t *testing.T, home string) *tab {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testenv.Program(t, "chromium")),
		chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.WSURLReadTimeout(testenv.Patience),
		// Half an hour off the hour, where a mix-up of local time and UTC shows.
		chromedp.Env("TZ=Asia/Kolkata"),
	)
	ctx, cancel := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)

	b := &tab{t: t, ctx: ctx, home: home}
	messages := chromedp.Console(ctx)
	go func() {
		for m, err := range messages {
			if err != nil {
				return
			}
			// The API refuses bad queries, and the console notes that too.
			if m.Source != "network" || !strings.HasPrefix(m.URL, home+"api/") {
				b.mu.Lock()
				b.complaints = append(b.complaints, m.Text+" "+m.URL)
				b.mu.Unlock()
			}
		}
	}()
	return b
}

// run runs a subtest, which also fails on anything in the console: an exception, a missing file, or
// something that the Content-Security-Policy stopped. With SCREENSHOTS set to a directory, it leaves a
// picture of the last state there.
func (b *tab) run(t *testing.T, name string, test func(*testing.T, *tab)) {
	t.Run(name, func(t *testing.T) {
		b.t = t
		b.do(chromedp.EmulateViewport(1280, 800))
		defer func() {
			if dir := os.Getenv("SCREENSHOTS"); dir != "" {
				picture, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
				require.NoError(t, err)
				require.NoError(t, os.WriteFile(filepath.Join(dir, name+".png"), picture, 0o644))
			}
			b.mu.Lock()
			defer b.mu.Unlock()
			complaints := b.complaints
			b.complaints = nil
			require.Empty(t, complaints)
		}()
		test(t, b)
	})
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testenv.Patience)
	defer cancel()
	require.NoError(b.t, chromedp.Do(ctx, steps...))
}

func command[P any](b *tab, cmd cdp.Command[P, cdp.Empty], params P) {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, cmd, params)
	require.NoError(b.t, err)
}

// open loads the page with pairs of URL parameters.
func (b *tab) open(pairs ...string) {
	b.t.Helper()
	params := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		params.Set(pairs[i], pairs[i+1])
	}
	b.do(chromedp.Navigate(b.home + "?" + params.Encode()))
}

// press types as a keyboard does, with a key's text in its keydown. chromedp.KeyEvent sends the text
// apart, where preventDefault does not stop it.
func (b *tab) press(keys string, modifiers ...chromedp.Modifier) {
	b.t.Helper()
	for _, key := range keys {
		events := kb.Encode(key)
		down, up := events[0], events[len(events)-1]
		down.Text = events[1].Text
		for _, event := range []*input.DispatchKeyEventParams{down, up} {
			chromedp.KeyModifiers(modifiers...)(event)
			command(b, input.DispatchKeyEvent, *event)
		}
	}
}

func (b *tab) click(selector string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

// eval returns the value of a script, in which each %s stands for an argument as a literal.
func eval[T any](b *tab, script string, args ...any) T {
	b.t.Helper()
	literals := make([]any, len(args))
	for i, arg := range args {
		literal, err := json.Marshal(arg)
		require.NoError(b.t, err)
		literals[i] = literal
	}
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](fmt.Sprintf(script, literals...), chromedp.EvalAwaitPromise))
	require.NoError(b.t, err, script)
	return value
}

// texts returns the text of each visible element that matches.
func (b *tab) texts(selector string) []string {
	b.t.Helper()
	return eval[[]string](b, `[...document.querySelectorAll(%s)].filter(e => e.checkVisibility()).map(e => e.matches("input, textarea") ? e.value : e.textContent)`, selector)
}

// see waits until a visible element that matches has the text in it.
func (b *tab) see(selector, text string) {
	b.t.Helper()
	testenv.Eventually(b.t, func() error {
		texts := b.texts(selector)
		if len(texts) == 0 || !strings.Contains(strings.Join(texts, "\n"), text) {
			return fmt.Errorf("%s shows %q, not %q; errors on the page: %q", selector, texts, text, b.texts(".error"))
		}
		return nil
	})
}

// await waits until a script is true.
func (b *tab) await(script string, args ...any) {
	b.t.Helper()
	testenv.Eventually(b.t, func() error {
		if !eval[bool](b, script, args...) {
			return fmt.Errorf("false: "+script, args...)
		}
		return nil
	})
}

// settle waits until the explore view shows the answer for the current URL.
func (b *tab) settle() {
	b.t.Helper()
	b.await(`document.getElementById("explore").ariaBusy === "false"`)
}

func (b *tab) param(name string) string {
	b.t.Helper()
	return eval[string](b, `new URLSearchParams(location.search).get(%s) ?? ""`, name)
}

// plotPoint returns the place in the window at a fraction of the plotted area's width, halfway up.
func (b *tab) plotPoint(fraction float64) (x, y float64) {
	b.t.Helper()
	point := eval[[2]float64](b, `{ const r = document.querySelector(".u-over").getBoundingClientRect(); [r.x + r.width * %s, r.y + r.height / 2] }`, fraction)
	return point[0], point[1]
}

// tinted returns the share of the graph's pixels that are translucent and coloured, as an envelope's are.
func (b *tab) tinted() float64 {
	b.t.Helper()
	return eval[float64](b, `{
		const canvas = document.querySelector("#graph canvas");
		const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
		let count = 0;
		for (let i = 0; i < data.length; i += 4) if (data[i + 3] > 30 && data[i + 3] < 80 && data[i + 2] - data[i] > 80) count++;
		count / (data.length / 4);
	}`)
}
