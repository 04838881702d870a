package integration

import (
	"fmt"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"google.golang.org/grpc"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestThreeServersWithLeasesAdmitExactlyTheLimit(t *testing.T) {
	const limit = 30_000
	testenv.AvoidMidnight()
	for name, text := range map[string]string{
		"policy":          "rules: [{name: plan, limits: {quota: %d/day}}]",
		"descriptor file": "descriptors: [{key: user, rate_limit: {unit: day, requests_per_unit: %d}}]",
	} {
		t.Run(name, func(t *testing.T) {
			config := tempFile(t, "domain: api\n"+fmt.Sprintf(text, limit))
			url := testenv.StartRedis(t).URL()
			var servers [3]*server
			var conns [3]*grpc.ClientConn
			for i := range servers {
				servers[i] = startProgram(t, released(t, "envoy-rls"), "--config", config, "--redis", url, patient,
					"--lease", "1s")
				conns[i] = servers[i].dial(t, nil)
			}
			// The second falls silent long before the limit, with a lease in hand.
			var allowed atomic.Int64
			var callers sync.WaitGroup
			for i, calls := range [3]int{1400, 100, 500} {
				for range 16 {
					callers.Go(func() { allowed.Add(int64(passes(t, conns[i], calls, "user=alice"))) })
				}
			}
			callers.Wait()
			for _, s := range servers {
				s.awaitMetric(t, "weir_leases 0")
			}
			for more := 1; more > 0; allowed.Add(int64(more)) {
				more = passes(t, conns[2], 100, "user=alice")
			}
			testenv.Equal(t, "allowed", allowed.Load(), limit)
			if metrics := servers[0].get(t, "/metrics").body; !leasedThousands.MatchString(metrics) {
				t.Errorf("leases answered under a thousand calls:\n%s", metrics)
			}
		})
	}
}

var leasedThousands = regexp.MustCompile(`weir_leased_requests_total\{domain="api"\} \d{4}`)

func TestALeasedQuotaWarnsAndReportsWhatWasSpent(t *testing.T) {
	testenv.AvoidMidnight()
	config := tempFile(t, "{domain: api, lease: 1m, rules: [{name: plan, limits: {quota: 2000/day, report: true}}]}")
	url := testenv.StartRedis(t).URL()
	direct := func(words string) string {
		return weirctl(t, append(strings.Fields(words), "--config", config, "--redis", url)...)
	}
	// spend returns the log of a server that stops while it holds a lease.
	spend := func(calls int) string {
		s := startServer(t, "--config", config, "--redis", url, patient, "--drain-delay=0")
		testenv.Equal(t, "allowed", passes(t, s.dial(t, nil), calls, "user=alice"), calls)
		testenv.Contains(t, s.get(t, "/metrics").body, "weir_leases 1")
		testenv.Contains(t, send(t, "GET http://"+s.admin+"/api/status").body, "lease of 1 minute", `"leased":`)
		s.Signal(syscall.SIGTERM)
		testenv.Equal(t, "exit code", s.Wait(t), 0)
		return s.String()
	}
	testenv.Omits(t, spend(1499), "quota threshold")
	testenv.Contains(t, direct("usage user=alice"), " 1499* ", "* Leased")
	testenv.Contains(t, direct("report --csv"), `"user=alice",1499,`)

	log := spend(301)
	testenv.Contains(t, log, "percent=75", "percent=90")
	testenv.Equal(t, "warnings", strings.Count(log, "quota threshold"), 2)
	testenv.Contains(t, direct("report --csv"), `"user=alice",1800,`)
	testenv.Contains(t, weirctl(t, "explain", "--config", config, "user=alice"), "lease of 1 minute")
}

func TestKongLeases(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		redis := testenv.StartRedis(t)
		entry := onRedis(redis, inline("api", "{name: r, limits: 100k/hour}"))
		g.configure(entries{"": with(entry, "lease", "1m")})
		before := redis.Stat(t, "keyspace_hits")
		last := expectAllowed(t, 200, 200, "GET "+g.url+"/")
		testenv.Equal(t, "remaining", last.Get("RateLimit-Remaining"), "99800")
		if reads := redis.Stat(t, "keyspace_hits") - before; reads > 50 {
			t.Errorf("200 requests read Redis %d times", reads)
		}
	})
}
