package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// A command is one run of weirctl. It takes the output, and keeps none.
type command struct {
	cmd           *exec.Cmd
	lines         int
	elapsed       time.Duration
	peakMegabytes float64
}

// Write looks at the process while it still runs. What wait reports would include this program's peak.
func (c *command) Write(b []byte) (int, error) {
	c.lines += bytes.Count(b, []byte("\n"))
	if status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", c.cmd.Process.Pid)); err == nil {
		c.peakMegabytes = max(c.peakMegabytes, peakMegabytesIn(status))
	}
	return len(b), nil
}

func (t *target) weirctl(input string, args ...string) *command {
	c := &command{cmd: exec.Command(testenv.Root("bin", "weirctl"), append(args, "--admin", t.adminAddr)...)}
	var problems strings.Builder
	c.cmd.Stdin, c.cmd.Stdout, c.cmd.Stderr = strings.NewReader(input), c, &problems
	start := time.Now()
	if err := c.cmd.Run(); err != nil {
		check(fmt.Errorf("weirctl %q: %w: %s", args, err, &problems))
	}
	c.elapsed = time.Since(start)
	return c
}

// manyOverrides gives users the tier that they have anyway, so that every row meets the same limits.
func manyOverrides(l *lab) {
	const overrides = 100_000
	file := func(firstUser int) string {
		var text strings.Builder
		text.WriteString("client,tier,deny,reason\nip=203.0.113.0/24,,true,abuse\nip=192.0.2.1,,true,abuse\n")
		for user := range overrides - 2 {
			fmt.Fprintf(&text, "user=%0*d,pro,,nightly sync\n", numberWidth, firstUser+user)
		}
		return text.String()
	}
	calls := saturating()
	calls.clients = overrides - 2
	for _, store := range []string{"Redis", "memory"} {
		var rows []*row
		for i, name := range []string{"no overrides", "100,000 for other clients", "100,000, one for each caller"} {
			var weir *target
			if store == "Redis" {
				weir, _ = l.weirOnRedis()
			} else {
				weir = l.weir("")
			}
			if i > 0 {
				took := weir.weirctl(file((2-i)*overrides), "override", "import", "-", "--domain", policyDomain).elapsed
				fmt.Printf("On %s, the import took %.1f s, and the server peaked at %.0f MB\n",
					store, took.Seconds(), weir.peakMegabytes())
			}
			rows = append(rows, weir.row(name, calls, policyDomain, threeLimits.policy))
		}
		baseline(rows[0])
		compare("Overrides on "+store+", example policy, 3 limits", rows, cpu, perSecond, p99)
	}
}

// longReport measures what report: true costs a call, and then reads a report of a million clients.
func longReport(l *lab) {
	weir, r := l.weirOnRedis()
	compare("Keeping reports, example policy, 3 limits", []*row{
		baseline(weir.row("without report", saturating(), policyDomain, threeLimits.policy)),
		weir.row("with report", saturating(), reportedDomain, threeLimits.policy),
	}, cpu, redisCPU, perSecond)

	const clients = 1_000_000
	ctx := context.Background()
	r.Do(l, "flushall")
	weir.measure(everyClient(clients, reportedDomain, threeLimits.policy), false)
	var ledgerBytes int64
	for _, key := range must(r.Client.Keys(ctx, "weir:report:*").Result()) {
		ledgerBytes += must(r.Client.MemoryUsage(ctx, key, 0).Result())
	}
	fmt.Printf("  A total takes %d bytes of Redis\n", ledgerBytes/clients)

	lines := [][]string{{"format", "lines", "seconds", "server MB", "weirctl MB", "script p50 µs", "p99 µs",
		"longest µs"}}
	r.Do(l, "config", "set", "slowlog-log-slower-than", "0", "slowlog-max-len", "100000")
	for _, format := range []string{"--csv", "--json", "--json=false"} {
		fresh := l.weir(r.URL(), r)
		r.Do(l, "slowlog", "reset")
		c := fresh.weirctl("", "report", "--domain", reportedDomain, format)
		var held []time.Duration
		for _, entry := range must(r.Client.SlowLogGet(ctx, -1).Result()) {
			if strings.HasPrefix(entry.Args[0], "eval") {
				held = append(held, entry.Duration)
			}
		}
		slices.Sort(held)
		rank := func(percent int) string { return fmt.Sprint(held[(len(held)-1)*percent/100].Microseconds()) }
		lines = append(lines, []string{
			format, fmt.Sprint(c.lines), fmt.Sprintf("%.1f", c.elapsed.Seconds()),
			fmt.Sprintf("%.0f", fresh.peakMegabytes()), fmt.Sprintf("%.0f",
				c.peakMegabytes), rank(50), rank(99), rank(100),
		})
	}
	printTable("A report of a million clients: peak resident memory, and the time that Redis is held", lines)
}
