package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// weirctl returns the output of a command that must succeed.
func weirctl(t *testing.T, args ...string) string {
	t.Helper()
	return outputOf(t, "weirctl", args...)
}

func TestUsageResetAndTop(t *testing.T) {
	testenv.AvoidMidnight()
	config := tempFile(t,
		`{domain: api, rules: [{name: plan, limits: [5/hour, {quota: 3/day, overage: allow}]}, `+
			`{name: everyone, by: [], limits: 100/hour}]}`)
	redis := testenv.StartRedis(t)
	for name, flags := range map[string][]string{"memory": nil, "Redis": {"--redis", redis.URL(), patient}} {
		t.Run(name, func(t *testing.T) {
			s := startServer(t, append(flags, "--config", config, "--admin-token", "t0ken")...)
			conn := s.dial(t, nil)
			viaServer := func(args ...string) string {
				return weirctl(t, append(args, "--admin", s.admin, "--token", "t0ken")...)
			}
			counters := viaServer
			if flags != nil {
				counters = func(args ...string) string {
					return weirctl(t, append(args, "--config", config, "--redis", redis.URL())...)
				}
			}
			used := func(subject string) string {
				return strings.Join(regexp.MustCompile(`"(used|overage)": [1-9]\d*`).FindAllString(counters("usage",
					"--json", subject), -1), " ")
			}
			passes(t, conn, 9, "api_key=s3cret")
			passes(t, conn, 1, "user=bob")

			testenv.Equal(t, "usage", used("api_key=s3cret"), `"used": 5 "used": 5 "overage": 2 "used": 6`)
			top := viaServer("top")
			if !regexp.MustCompile(`api_key=sha256:\w+ +api +plan +4\n`).MatchString(top) {
				t.Errorf("top is:\n%s", top)
			}
			reset := counters("reset", "api_key=s3cret")
			testenv.Contains(t, reset, "no: shared")
			testenv.Equal(t, "usage after a reset", used("api_key=s3cret"), `"used": 6`)
			s.Await(t, "the fresh start", func() bool { return passes(t, conn, 1, "api_key=s3cret") == 1 })
			counters("reset", "--rule", "everyone", "user=bob")
			testenv.Equal(t, "usage after resetting the shared rule", used("user=bob"), `"used": 1 "used": 1`)

			testenv.ExpectLines(t, viaServer("status"), "Ready true")
			testenv.Omits(t,
				top+reset+counters("usage", "api_key=s3cret")+viaServer("explain", "api_key=s3cret")+s.String(),
				"s3cret", "t0ken")
		})
	}
}

func openBrowser(t *testing.T) context.Context {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.DisableGPU, chromedp.WSURLReadTimeout(testenv.Patience),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox) // Chromium will not start as root otherwise.
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*testenv.Patience)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return ctx
}

// A statusPage is open in a browser.
type statusPage struct {
	t       *testing.T
	browser context.Context
}

func openPage(t *testing.T, admin string) statusPage {
	page := statusPage{t, openBrowser(t)}
	page.run(chromedp.Navigate("http://" + admin))
	return page
}

func (p statusPage) run(action chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	testenv.Must(p.t, chromedp.Do(p.browser, action))
}

func (p statusPage) evaluate(expression string) string {
	result, err := chromedp.Run(p.browser, chromedp.Evaluate[string]("String("+expression+")"))
	testenv.Must(p.t, err)
	return result
}

func (p statusPage) awaitText(id, text string) {
	p.t.Helper()
	testenv.Eventually(p.t, text+" in #"+id, func() bool {
		return strings.Contains(p.evaluate(`document.getElementById("`+id+`").innerText`), text)
	})
}

// press clicks the first button with a label, within an element.
func (p statusPage) press(id, label string) {
	p.t.Helper()
	p.awaitText(id, label)
	p.evaluate(`[...document.querySelectorAll("#` + id + ` button")].find(b => b.innerText == "` + label + `").click()`)
}

func TestStatusPage(t *testing.T) {
	const markup = `<img/src/onerror=document.title='hacked'>`
	config := tempFile(t, "{domain: api, rules: [{name: <b>plan</b>, limits: 5/hour}]}")
	redis := testenv.StartRedis(t)
	s := startServer(t, "--config", config, "--redis", redis.URL(), patient, "--admin-token", "t0ken")
	conn := s.dial(t, nil)
	passes(t, conn, 8, "user="+markup)

	page := openPage(t, s.admin)
	run, evaluate, awaitText := page.run, page.evaluate, page.awaitText
	awaitText("store", redis.Addr+" is up")
	awaitText("rules", "<b>plan</b>")
	awaitText("top", "--admin-token")

	run(chromedp.SendKeys(chromedp.ID("token"), "t0ken\r"))
	awaitText("top", "<img/src/onerror")
	run(chromedp.SendKeys(chromedp.ID("attributes"), "user="+markup+"\r"))
	awaitText("explanation", "for user=<img/src/onerror")
	testenv.Eventually(t, "a denied rate and its chart", func() bool {
		passes(t, conn, 5, "user="+markup)
		return evaluate(`parseInt(rules.rows[0].cells[3].innerText) > 0 && `+
			`rules.querySelector("polyline").points.length > 0`) == "true"
	})

	testenv.Must(t, os.WriteFile(config, []byte("<script>: 1"), 0o644))
	awaitText("config", `unknown key "<script>"`)
	redis.Kill()
	passes(t, conn, 1, "user=bob")
	awaitText("state", "degraded")
	testenv.Equal(t, "title and injected elements",
		evaluate(`[document.title, document.querySelectorAll("body img, body b, body script").length]`), "Weir,0")
	testenv.Equal(t, "outside assets",
		evaluate(`performance.getEntriesByType("resource").filter(r => !r.name.startsWith(origin)).length`), "0")
}

// scrapeEveryMetric has a server show every metric.
func scrapeEveryMetric(t *testing.T) string {
	redis := testenv.StartRedis(t)
	s := startServer(t, "--redis", redis.URL(), patient, "--config",
		tempFile(t,
			"{domain: api, rules: [{name: q, limits: {quota: 1/year, overage: allow}}, "+
				"{name: m, meter: tokens, limits: 9/s}, {name: b, match: {user: b}, limits: 0/s, ban: {for: 1m}}]}"))
	conn := s.dial(t, nil)
	passes(t, conn, 2, "user=a meter=misspelt")
	passes(t, conn, 1, "user=b")
	weirctl(t, "override", "set", "user=c", "--deny", "--admin", s.admin)
	passes(t, conn, 1, "user=c")
	_, err := rlsv3.NewRateLimitServiceClient(conn).ShouldRateLimit(t.Context(),
		&rlsv3.RateLimitRequest{Domain: "api", HitsAddend: 1,
			Descriptors: []*ratelimitv3.RateLimitDescriptor{
				{Entries: []*ratelimitv3.RateLimitDescriptor_Entry{{Key: "meter", Value: "tokens"}}},
			}})
	testenv.Must(t, err)
	redis.Kill()
	passes(t, conn, 1, "user=a")
	return s.get(t, "/metrics").body
}

func TestAlertsAndDashboard(t *testing.T) {
	for _, args := range [][]string{{"check", "rules", "alerts.yaml"}, {"test", "rules", "alerts_test.yaml"}} {
		promtool := exec.Command(testenv.Tool("promtool"), args...)
		promtool.Dir = testenv.Root("deploy")
		if output, err := promtool.CombinedOutput(); err != nil {
			t.Errorf("promtool %q: %v\n%s", args, err, output)
		}
	}

	scrape := scrapeEveryMetric(t)
	dashboard := testenv.ReadFile(t, testenv.Root("deploy", "grafana-dashboard.json"))
	manual := testenv.ReadFile(t, testenv.Root("docs", "monitoring.md"))
	for _, name := range regexp.MustCompile(`weir_\w+`).FindAllString(dashboard+manual+
		testenv.ReadFile(t, testenv.Root("deploy", "alerts.yaml")), -1) {
		testenv.Equal(t, name+" is exported", regexp.MustCompile(`(?m)^(# TYPE )?`+name+`[ {]`).MatchString(scrape),
			true)
	}
	for _, match := range regexp.MustCompile(`# TYPE (weir_\w+)`).FindAllStringSubmatch(scrape, -1) {
		testenv.Equal(t, match[1]+" is in the manual", strings.Contains(manual, "`"+match[1]+"`"), true)
	}

	// promtool checks the dashboard's queries too, as recording rules.
	var parsed struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	testenv.Must(t, json.Unmarshal([]byte(dashboard), &parsed))
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range parsed.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: q%d_%d, expr: %q}\n", i, j,
				strings.ReplaceAll(target.Expr, "$__rate_interval", "5m"))
		}
	}
	output, err := exec.Command(testenv.Tool("promtool"), "check", "rules", tempFile(t, rules)).CombinedOutput()
	if err != nil || len(parsed.Panels) == 0 {
		t.Errorf("the dashboard's queries: %v\n%s", err, output)
	}
}
