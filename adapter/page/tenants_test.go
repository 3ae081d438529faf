package page_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

const shopRules = `groups:
  - name: orders
    interval: 200ms
    rules:
      - {record: "orders:sum", expr: sum(orders)}
      - {alert: FewOrders, expr: orders < 5, annotations: {summary: %q}}
      - {alert: FewOrdersAllDay, expr: orders < 5, for: 1d}
      - {alert: Broken, expr: 'label_replace(orders, "till", "", "till", ".*")'}
`

// TestTenantsAndRules reaches redband directly, under its own route prefix.
func TestTenantsAndRules(t *testing.T) {
	t.Parallel()
	dir, now := t.TempDir(), time.Now().UnixMilli()
	write := func(name, text string) string {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		return filepath.Join(dir, name)
	}
	write("shop.yml", fmt.Sprintf(shopRules, markup))
	redband := testenv.Redband(t, "--tenants.enable", "--web.route-prefix=/history", "--redis.url="+testenv.Redis(t).URL,
		"--config.file="+write("redband.yml", "tenants: {shop: {rule_files: [shop.yml]}}"))
	for tenant, text := range map[string]string{"shop": "orders{till=\"a\"} 3 %[1]d\norders{till=\"b\"} 8 %[1]d\n", "bank": "orders 70 %[1]d\n"} {
		output, status := testenv.RunRedband(t, "import", "--url="+redband.URL, "--tenant="+tenant, "--state.dir="+dir, write(tenant, fmt.Sprintf(text, now)))
		require.Zero(t, status, output)
	}
	b := openBrowser(t, redband.URL+"/")
	choose := func(tenant string) {
		b.see("#tenant-form", "Tenant")
		b.do(chromedp.SetValue(chromedp.CSS("#tenant"), tenant))
		b.click("#tenant")
		b.press(kb.Enter)
	}

	b.run(t, "tenants", func(t *testing.T, b *tab) {
		b.open("query", "sum(orders)", "tab", "table")
		b.see("#error", "Enter a tenant")
		for tenant, want := range map[string]string{"shop": "11", "bank": "70", "shop|bank": "81"} {
			choose(tenant)
			b.see("#rows td", want)
			require.Equal(t, tenant, b.param("tenant"))
		}
		choose("new")
		b.see("#config", "url: "+b.home+"api/v1/write\n    headers:\n      X-Scope-OrgID: \"new\"")
		choose("a/b")
		b.see("#error", "a/b")

		// The status of several tenants cannot be had, and must not get in the way of a first query.
		b.open("tenant", "shop|bank")
		b.settle()
		require.Empty(t, b.texts("#error"))

		b.open("view", "status", "tenant", "bank")
		b.see("#largest-metrics", "orders1")
		b.see("#none-discarded", "None")
		b.click("#to-rules")
		b.see("#no-rules", "No rules")
	})

	b.run(t, "discarded", func(t *testing.T, b *tab) {
		old := write("old", fmt.Sprintf("orders{till=%q} 1 1500000000\n", "<b>"+strings.Repeat("x", 90)))
		output, status := testenv.RunRedband(t, "import", "--url="+redband.URL, "--tenant=shop", "--state.dir="+dir, old)
		require.NotZero(t, status, output)
		require.Contains(t, output, "too old")
		b.open("view", "status", "tenant", "shop")
		b.see("#discarded h3", "too_old1")
		b.see("#discarded li code", `till="<b>xxx`)
		b.see("#discarded li p", "past the retention")
		b.usePhone()
		b.requireFits()
		choose("bank")
		b.see("#none-discarded", "None")
		require.Empty(t, b.texts("#discarded li"))
	})

	b.run(t, "rules", func(t *testing.T, b *tab) {
		testenv.Eventually(t, func() error {
			b.open("view", "rules", "tenant", "shop")
			b.see("#groups", "orders")
			if states := fmt.Sprint(b.texts(".rule .state")); states != "[recording firing pending error]" {
				return fmt.Errorf("the states are %s", states)
			}
			return nil
		})
		b.see(".rule .error", "same labelset")
		b.see(".alert", `{till="a"}firing since `)
		b.see(".alert", "value 3 · "+markup)
	})

	b.run(t, "rules-phone", func(t *testing.T, b *tab) {
		b.usePhone()
		b.requireFits()
		b.click(".rule a")
		b.see("#rows td", "11")
		require.Equal(t, "shop", b.param("tenant"))
		b.click("#to-rules")
		b.see("#groups", "orders")
	})
}
