package redisstore

import (
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

func reportedQuota(subject string, count int64) engine.Check {
	return engine.Check{
		Subject: subject,
		Name:    "plan",
		Cost:    1,
		Limit:   engine.Limit{Algorithm: engine.FixedWindow, Count: count, Period: engine.Year},
		Account: &engine.Account{Ledger: "plan", Client: subject},
	}
}

func usedByClient(t *testing.T, s *Store, now time.Time) map[string]int64 {
	t.Helper()
	used := map[string]int64{}
	for total, err := range s.Totals(t.Context(), "plan", now.UTC().Format("2006")) {
		testenv.Must(t, err)
		used[total.Client] += total.Used
	}
	return used
}

func TestFormat1Reports(t *testing.T) {
	const policy = `{domain: "a,pi", rules: [{name: renamed, id: plan, by: [user, model], limits: [
		{quota: 300/month, timezone: Pacific/Auckland, report: true}, {quota: 9/hour, report: true},
		{quota: 9/day, timezone: Pacific/Auckland, report: true}, {quota: 9/week, report: true},
		{quota: 9/year, report: true}]}]}`
	config, err := descriptors.Parse([]descriptors.File{{Text: []byte(policy)}}, descriptors.Options{})
	testenv.Must(t, err)
	var plan descriptors.Plan
	request := storedCase{Domain: "a,pi", Request: "user=alice model=m @hits=2"}
	testenv.Must(t, config.Plan(request.call(t), &plan))
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	s := open(t, r.URL(), Options{now: clock.Now, KeyPrefix: "p:"})
	decide(t, s, plan.Checks...)

	const start, client = `p:weir:report:1:{dR5}a\,pi,plan:`, "user=alice,model=m"
	for period, limit := range map[string]string{
		"2026-01": "2c01", "2026-01-01T12": "0900", "2026-01-02": "0900", "2026-W01": "0900", "2026": "0900",
	} {
		stored := r.Do(t, "hget", start+period, client)
		testenv.Equal(t, period, fmt.Sprintf("%x", stored), "02000000000000"+limit+"0000000000")
	}
	testenv.Equal(t, "keys", len(r.Keys(t)), 10)
	seconds, err := strconv.Atoi(r.Do(t, "ttl", start+"2026-01"))
	testenv.Must(t, err)
	kept := clock.Now().Add(time.Duration(seconds) * time.Second).Sub(plan.Checks[0].Limit.WindowEnd(clock.Now()))
	testenv.Equal(t, "days kept after the month", int(kept.Hours()/24), 63)

	r.Do(t, "hset", start+"2025-12", client, "\x01\x02\x00\x00\x00\x00\x00\x03\x00\x00\x00\x00\x00\x00")
	var read []engine.Total
	for total, err := range s.Totals(t.Context(), `a\,pi,plan`, "2025-12") {
		testenv.Must(t, err)
		read = append(read, total)
	}
	testenv.Equal(t, "read", fmt.Sprint(read), "[{user=alice,model=m 513 3}]")
}

func TestALongReportHasEachClientOnce(t *testing.T) {
	const clients = 1000
	clock := testenv.NewClock()
	s := open(t, testenv.StartRedis(t).URL(), Options{now: clock.Now})
	for i := range clients {
		c := reportedQuota("one tag", 1e6)
		c.Name = strconv.Itoa(i)
		c.Account.Client = strings.Repeat("x", 70) + c.Name // Too long for a hash that one scan returns whole.
		decide(t, s, c)
	}
	used := usedByClient(t, s, clock.Now())
	testenv.Equal(t, "clients", len(used), clients)
	for client, amount := range used {
		testenv.Equal(t, client, amount, 1)
	}
}

func TestUsageInAnOutageIsNotReported(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	s := open(t, r.URL(), Options{now: clock.Now})
	c := reportedQuota("a", 100)
	decide(t, s, c)
	r.Do(t, "config", "set", "maxmemory", "1")
	for range 5 {
		testenv.Equal(t, "degraded", decide(t, s, c).Degraded, true)
	}
	r.Do(t, "config", "set", "maxmemory", "0")
	testenv.Equal(t, "the counter", used(t, s, c), 1)
	testenv.Equal(t, "the report", usedByClient(t, s, clock.Now())["a"], 1)

	r.Kill()
	var last error
	for _, last = range s.Totals(t.Context(), "plan", "2026") {
		continue
	}
	testenv.Equal(t, "a report fails, rather than be empty", errors.Is(last, ErrUnavailable), true)
}

func TestReportsNeedTheirCommandsAndLimitsDoNot(t *testing.T) {
	r := testenv.StartRedis(t)
	r.Do(t, strings.Fields("acl setuser weir on >pw ~weir:* "+neededCommands)...)
	var log testenv.Log
	clock := testenv.NewClock()
	s := open(t, "redis://weir:pw@"+r.Addr, Options{now: clock.Now, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	c := reportedQuota("a", 5)
	for range 3 {
		testenv.Equal(t, "degraded", decide(t, s, c).Degraded, false)
	}
	testenv.Equal(t, "the counter", used(t, s, c), 3)
	testenv.Equal(t, "log lines", strings.Count(log.String(), ledgerCommands), 1)
	var last error
	for _, last = range s.Totals(t.Context(), "plan", "2026") {
		continue
	}
	testenv.Contains(t, fmt.Sprint(last), ledgerCommands)

	r.Do(t, strings.Fields("acl setuser weir "+ledgerCommands)...)
	decide(t, s, c)
	testenv.Equal(t, "the total, which opens with the counter", usedByClient(t, s, clock.Now())["a"], 4)
	r.Keys(t)
}
