package replay

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/operator/accesslog"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func run(t testing.TB, config string, texts []string, log []byte) Report {
	t.Helper()
	var lists []Descriptor
	for _, text := range texts {
		d, err := ParseDescriptor(text)
		testenv.Must(t, err)
		lists = append(lists, d)
	}
	c := limitertest.New(t, config).Config
	report, err := Run(t.Context(), Options{Config: c, Domain: c.Domains()[0], Descriptors: lists, Clients: 5},
		[]accesslog.Input{{Reader: bytes.NewReader(log)}})
	testenv.Must(t, err)
	return report
}

// twoMinutes has one client asking every second, and another once.
func twoMinutes() (log []byte) {
	for second := range 120 {
		log = fmt.Appendf(log, `{"time":%d,"ip":"192.0.2.1","path":"/"}`+"\n", 1767268800+second)
	}
	return append(log, `{"time":1767268830,"ip":"192.0.2.2","user":"u","path":"/health"}`...)
}

func TestPolicy(t *testing.T) {
	r := run(t, `{domain: api, exempt: [{path: /health}], rules: [
		{name: tight, limits: {rate: 50/minute, algorithm: fixed_window}},
		{name: roomy, limits: {quota: 400/hour}},
		{name: trial, shadow: true, limits: {quota: 90/hour}}]}`, nil, twoMinutes())
	testenv.Equal(t, "totals", fmt.Sprint(r.Requests, r.Allowed, r.Denied, r.Exempt, r.Late, r.To.Sub(r.From)),
		"121 101 20 1 0 1m59s")
	var rules []string
	for _, rule := range r.Rules {
		rules = append(rules, fmt.Sprint(rule.Name, " ", rule.Denied, rule.ShadowDenied, rule.P50, rule.P99, rule.Peak))
	}
	testenv.Equal(t, "rules", strings.Join(rules, ", "),
		"tight 20 0 60 100 100, roomy 0 0 12 25 25, trial 0 20 55 100 100")
	testenv.Equal(t, "clients", fmt.Sprint(r.Clients), "[{{api tight ip=192.0.2.1} 20} {{api trial ip=192.0.2.1} 20}]")
}

func TestDescriptorFile(t *testing.T) {
	r := run(t, `{domain: api, descriptors: [
		{key: remote_address, rate_limit: {unit: minute, requests_per_unit: 40}},
		{key: user, descriptors: [{key: path, rate_limit: {unit: day, requests_per_unit: 0}}]}]}`,
		[]string{"remote_address", "user,path"}, twoMinutes())
	testenv.Equal(t, "denied", r.Denied, 41)
}

// Each log in testdata has six requests within a minute.
func TestLogsAsTheyAreCollected(t *testing.T) {
	const policy = "{domain: api, rules: [{name: a, limits: 2/minute}]}"
	const limit = "rate_limit: {unit: minute, requests_per_unit: 2}"
	const file = "{domain: api, descriptors: [{key: remote_address, " + limit + "}, {key: PATH, value: /a, " + limit +
		"}, {key: generic_key, value: slow, descriptors: [{key: HOST, " + limit + "}]}]}"
	for _, c := range []struct {
		log, descriptor string
		denied          int64
	}{
		{log: "kubectl-timestamps"},
		{log: "cri-envoy"},
		{log: "compose-kong"},
		{log: "apache-vhost"},
		{log: "caddy"},
		{log: "istio-sidecar"},
		{log: "istio-gateway"},
		{"envoy-gateway-one-client", "", 4},
		{"envoy-gateway-one-client", "remote_address", 4},
		{"istio-gateway", "PATH=path", 4},
		{"istio-gateway", "generic_key=value:slow,HOST=:authority", 4},
	} {
		log := []byte(testenv.ReadFile(t, "testdata/"+c.log+".log"))
		r := run(t, policy, nil, log)
		if c.descriptor != "" {
			r = run(t, file, []string{c.descriptor}, log)
		}
		testenv.Equal(t, c.log+" "+c.descriptor, fmt.Sprint(r.Requests, r.Denied, r.Missing, r.Idle),
			fmt.Sprint(6, c.denied, " [] []"))
	}
}

func TestStatusesAndBansAreRehearsed(t *testing.T) {
	var log []byte
	for second, status := range []string{"200", "200", "null", "401", "401", "200", "200"} {
		log = fmt.Appendf(log, `{"time":%d,"ip":"192.0.2.1","status":%s}`+"\n", 1767268800+100*second, status)
	}
	r := run(t, `{domain: api, rules: [{name: a, count: {status: 401}, ban: {for: 1h},
		limits: [{rate: 2/4m, algorithm: sliding_log}, {concurrent: 1}]}]}`, nil, log)
	testenv.Equal(t, "report", fmt.Sprint(r.Denied, r.LackStatus, r.Concurrent), "2 1 [a]")
}

func TestUserAgentAndQueryAreRehearsed(t *testing.T) {
	line := `192.0.2.1 - - [01/Jan/2026:12:00:00 +0000] "GET /?a=1 HTTP/1.1" 200 5 "-" "SomeBot/1"`
	r := run(t, `{domain: api, rules: [{name: a, match: {user_agent: {regex: Bot}, query.a: 1}, limits: 0/s}]}`,
		nil, []byte(line))
	testenv.Equal(t, "report", fmt.Sprint(r.Denied, r.Missing), "1 []")
}

func TestWhatTheLogsLack(t *testing.T) {
	log := []byte(`{"time":1767268800,"path":"/a","tenant":"t","plan":"p"}` + "\n" + `{"time":1767268801,"ip":"::1"}`)
	r := run(t, `{domain: api, rules: [{name: a, limits: 1/s}, {name: b, by: tenant, limits: 1/s},
		{name: c, match: {plan: p, host: h}, limits: 1/s}]}`, nil, log)
	testenv.Equal(t, "for a policy", fmt.Sprint(r.Missing), "[{client 1 true} {host 2 false} {tenant 1 true}]")

	r = run(t, "{domain: api, descriptors: [{key: PATH, rate_limit: {unit: day, requests_per_unit: 1}}]}",
		[]string{"PATH", "PATH=path", "path"}, log)
	testenv.Equal(t, "for descriptors", fmt.Sprint(r.Missing, r.Idle), "[{PATH 2 true} {path 1 true}] [PATH path]")

	for _, text := range []string{"", "a,,b", "=path", "a=", "a=value:"} {
		_, err := ParseDescriptor(text)
		testenv.Contains(t, fmt.Sprint(err), "expected KEY")
	}
}

func BenchmarkReplay(b *testing.B) {
	const lines = 500_000
	policy := testenv.ReadFile(b, testenv.Root("examples", "policy.yaml"))
	start := testenv.NewClock().Now()
	for _, format := range []struct{ name, layout, line string }{
		{
			"combined",
			"02/Jan/2006:15:04:05 -0700",
			`%s - - [%s] "GET /projects/%d/issues HTTP/1.1" 200 512 "-" "Mozilla/5.0 (X11; Linux x86_64)"`,
		},
		{
			"envoy",
			"2006-01-02T15:04:05.000Z",
			`[%[2]s] "GET /projects/%[3]d/issues HTTP/1.1" 200 - 0 512 3 2 "%[1]s" "Mozilla/5.0" "cc21d9b0-cf5c" ` +
				`"api" "10.0.2.1:80"`,
		},
		{
			"json",
			"2006-01-02T15:04:05.000Z",
			`{"client_ip":"%s","time":"%s","method":"GET","path":"/projects/%d/issues","status":200,` +
				`"agent":"Mozilla/5.0"}`,
		},
	} {
		b.Run(format.name, func(b *testing.B) {
			var log []byte
			for i := range lines {
				client := i * 7919 % 10_000
				log = fmt.Appendf(log, format.line+"\n", fmt.Sprint("10.0.", client/250, ".", client%250),
					start.Add(time.Duration(i)*time.Millisecond).Format(format.layout), i)
			}
			for b.Loop() {
				testenv.Equal(b, "requests", run(b, policy, nil, log).Requests, lines)
			}
			b.ReportMetric(lines*float64(b.N)/b.Elapsed().Seconds(), "lines/s")
		})
	}
}
