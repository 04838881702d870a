package ctl

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// weirctl returns a command's output, followed by its error if it fails.
func weirctl(stdin string, args ...string) string {
	var out strings.Builder
	cmd := NewCommand()
	cmd.SetIn(strings.NewReader(stdin))
	cmd.SetOut(&out)
	cmd.SetErr(&out)
	cmd.SetArgs(args)
	if err := cmd.Execute(); err != nil {
		fmt.Fprintln(&out, "failed:", err)
	}
	return out.String()
}

var examplePolicy = testenv.Root("examples", "policy.yaml")

func TestValidate(t *testing.T) {
	t.Chdir(t.TempDir())
	testenv.WriteFile(t, ".", "bad.yaml", "domain: a\nrules: [{name: r, limts: 1/s}]")
	testenv.WriteFile(t, ".", "odd.yaml", "domain: a\nrules: [{name: r, tiers: {pro: 1/s}}]")
	testenv.Equal(t, "a warning", weirctl("", "validate", "odd.yaml"),
		"odd.yaml:2: warning: rule \"r\" leaves tier anonymous with no limit; "+
			"add limits for the other tiers, or write unlimited\nodd.yaml: ok, 1 rule in 1 domain\n")
	testenv.Contains(t, weirctl("", "validate", "--strict", "odd.yaml"), "failed: 1 path failed")
	testenv.Contains(t, weirctl("", "validate", "bad.yaml", "gone.yaml", examplePolicy), "bad.yaml:2: unknown key",
		"no such file", "policy.yaml: ok", "failed: 2 paths")
	testenv.Contains(t, weirctl("", "validate", "--json", "bad.yaml"), `"valid": false`, `"line": 2`)
}

func TestReplayWarnsFirst(t *testing.T) {
	got := weirctl(`{"time":1767268800,"method":"GET"}`, "replay", "--config", examplePolicy)
	warnings, _, _ := strings.Cut(got, "\n\nRequests")
	testenv.Equal(t, "warnings", warnings,
		`Warning: 1 of 1 requests have no address, user or API key, so they share one counter.
Warning: 1 of 1 requests have no ip, which a limit counts by.
Warning: the logs give no path, so what the policy says of it was not rehearsed.
Warning: the logs give no tier, so what the policy says of it was not rehearsed.`)
}

func TestExplain(t *testing.T) {
	testenv.ExpectLines(t,
		weirctl("", "explain", "--config", examplePolicy, "user=bob", "tier=pro", "method=GET", "path=//search/"),
		"Tier: pro (the request's tier attribute)",
		"plan yes user=bob 1000 per minute, burst 200; 100000 per calendar day (UTC)",
		"login no - method is GET, not POST",
		"search yes user=bob 100 per minute (sliding_window)")
	testenv.ExpectLines(t,
		weirctl("", "explain", "--config", testenv.Root("examples", "descriptors.yaml"), "plan=paid", "user=u", "+",
			"remote_address=10.0.0.1"),
		"(top level) no - the walk stopped at entry 1: nothing under it matches plan=paid",
		"remote_address_10.* yes - unlimited")
}

func TestReplay(t *testing.T) {
	log := testenv.Root("examples", "access.log")
	var report struct{ Allowed, Denied, Unreadable int }
	testenv.Must(t,
		json.Unmarshal([]byte(weirctl("noise\n"+testenv.ReadFile(t, log), "replay", "--json",
			"--config", examplePolicy)), &report))
	testenv.Equal(t, "totals", fmt.Sprint(report), "{10 2 1}")
	testenv.ExpectLines(t, weirctl("noise", "replay", "--config", examplePolicy, log, "-"),
		"Denied 2 (16.7%)", "Unreadable 1 line, the first at stdin:1: noise", "login 8 2 60% 100% 100%",
		"ip=203.0.113.7 api login 2")
}

func TestProgress(t *testing.T) {
	file, err := os.Open(testenv.WriteFile(t, t.TempDir(), "log", strings.Repeat("x", 1e6)))
	testenv.Must(t, err)
	defer file.Close()
	var bar progress
	_, err = io.CopyN(io.Discard, bar.watch(file), 5e5)
	testenv.Must(t, err)
	var terminal testenv.Log
	bar.draw(&terminal)()
	testenv.Contains(t, terminal.String(), "[###############               ]  50% of 1.0 MB\r\x1b[K")
}

func TestMistakesAreExplained(t *testing.T) {
	t.Setenv("WEIR_REDIS", "")
	nobody := testenv.FreeAddr(t)
	for args, want := range map[string]string{
		"validate":                       "expected a file or directory",
		"explian":                        "explain",
		"explain --config POLICY s3cret": "attribute 1 is not key=value",
		"explain --config POLICY --domain apx a=b":         `the configuration has ["api"]`,
		"usage --config POLICY a=b":                        "--config and --redis go together",
		"usage --config POLICY --redis redis://NOBODY a=b": "counter store unavailable",
		"top --admin NOBODY":                               "no answer from the admin listener",
		"replay":                                           "--config PATH",
		"replay --config POLICY POLICY":                    "no line is a request",
	} {
		got := weirctl("",
			strings.Fields(strings.NewReplacer("POLICY", examplePolicy, "NOBODY", nobody).Replace(args))...)
		testenv.Contains(t, got, "failed:", want)
		testenv.Omits(t, got, "s3cret")
	}
}

func TestCompletion(t *testing.T) {
	testenv.Contains(t, weirctl("", "completion", "bash"), "__weirctl")
	testenv.Contains(t, weirctl("", "__complete", "usage", ""), "user=")
}

func TestReplaySaysWhatItCannotRehearse(t *testing.T) {
	policy := testenv.WriteFile(t, t.TempDir(), "p.yaml", "{domain: api, rules: [{name: llm, meter: m, limits: 1/s}]}")
	const log = `{"time":1767268800,"ip":"10.0.0.1"}
{"time":1767268800,"ip":"10.0.0.1","x_forwarded_for":"192.0.2.1"}`
	testenv.Contains(t, weirctl(log, "replay", "--config", policy, "--trusted-hops", "1"),
		"1 of 2 requests have too few addresses", "rule llm was not rehearsed")
	testenv.Contains(t, weirctl(log, "replay", "--config", policy, "--trusted-hops", "2"), "2 of 2 requests have")
	testenv.Omits(t, weirctl(log, "replay", "--config", policy), "too few")
	testenv.Contains(t, weirctl(log, "replay", "--config", policy, "--descriptor", "ip"), "is for a descriptor file")
}
