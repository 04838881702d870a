package storetest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/operator/billing"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// report returns the rows of the only rule's, as "client used/limit+overage".
func (s *story) report(r *limitertest.Rig, period string) string {
	s.Helper()
	var rows []string
	q := billing.Query{Period: period}
	err := billing.Make(context.Background(), r.Config.Domain("api"), s.store.(billing.Ledgers), q, s.Now(),
		func(report billing.Report) error {
			for row, err := range report.Rows {
				testenv.Must(s, err)
				rows = append(rows, fmt.Sprintf("%s %d/%d+%d", row.Client, row.Used, row.Limit, row.Overage))
			}
			return nil
		})
	testenv.Must(s, err)
	return strings.Join(rows, "; ")
}

// spend makes a call with a cost, or a refund if that is negative, and reports whether it passed.
func spend(r *limitertest.Rig, cost int, attributes string) bool {
	call := limitertest.Call(attributes)
	d := &call.Descriptors[0]
	d.Hits, d.HasHits, d.Refund = uint64(max(cost, -cost)), true, cost < 0
	return r.Decide(context.Background(), call).Allowed
}

const freeAndBilled = "tiers: {free: {quota: 5/month}, pro: {quota: 10/month, overage: allow, report: true}}"

// reportStories are of usage reports.
var reportStories = map[string]func(*story){
	"a report has what was charged, past the quota too": func(s *story) {
		r := s.rig("limits: [{rate: 7/hour, algorithm: sliding_log}, {quota: 5/month, overage: allow, report: true}]")
		r.Ask(30, "user=a")
		r.Ask(2, "api_key=s3cret")
		equal(s, "report", s.report(r, ""), "api_key=sha256:1ec1c26b50d5d3c58d9583181af80766 2/5+0; user=a 7/5+2")
	},
	"a total follows its client from tier to tier, and other tiers are not named": func(s *story) {
		r := s.rig(freeAndBilled)
		r.Ask(3, "user=a tier=free")
		r.Ask(3, "user=b tier=free")
		equal(s, "with nobody billed", s.report(r, ""), "")
		r.Ask(1, "user=a tier=pro")
		equal(s, "after moving up", s.report(r, ""), "user=a 4/10+0")
		r.Ask(9, "user=a tier=free")
		equal(s, "after moving down", s.report(r, ""), "user=a 5/5+0")
	},
	"a client that moves down is not billed for what it was allowed": func(s *story) {
		r := s.rig(freeAndBilled)
		r.Ask(9, "user=a tier=pro")
		r.Ask(9, "user=a tier=free")
		spend(r, -1, "user=a tier=free")
		equal(s, "report", s.report(r, ""), "user=a 8/10+0")
	},
	"a quota from an override is the limit, and is reported as the tier's is": func(s *story) {
		r := s.rig(freeAndBilled)
		r.Override("user,quota", "a,7/month", "b,2/month")
		r.Ask(9, "user=a tier=free")
		r.Ask(9, "user=b tier=pro")
		equal(s, "report", s.report(r, ""), "user=b 9/2+7")
		r.Override("user,quota", "b,20/month")
		r.Ask(1, "user=b tier=free")
		equal(s, "after moving down", s.report(r, ""), "user=b 10/20+0")
	},
	"a reset leaves the total, and a refund takes only what the counter has": func(s *story) {
		r := s.rig("limits: {quota: 5/month, report: true}")
		r.Ask(9, "user=a")
		_, err := inspect.Reset(context.Background(), r.Config, s.store, inspect.Query{Attributes: []string{"user=a"}})
		testenv.Must(s, err)
		r.Ask(2, "user=a")
		equal(s, "after a reset", s.report(r, ""), "user=a 7/5+2")
		spend(r, -100, "user=a")
		equal(s, "after a refund", s.report(r, ""), "user=a 5/5+0")
	},
	"a meter's amounts are reported, for each counter": func(s *story) {
		r := s.rig("meter: tokens, by: [user, model], limits: {quota: 100/day, report: true}")
		r.Ask(3, "user=a model=small")
		spend(r, 70, "meter=tokens user=a model=small")
		spend(r, 70, "meter=tokens user=a model=small")
		spend(r, 1, "meter=tokens user=a model=x=1,y")
		equal(s, "report", s.report(r, ""), `user=a,model=small 140/100+40; user=a,model=x\=1\,y 1/100+0`)
	},
	"long names that start alike stay apart, and odd ones print": func(s *story) {
		r := s.rig("limits: {quota: 5/month, report: true}")
		long := strings.Repeat("x", 60_000)
		for _, user := range []string{long + "1", long + "2", "\x1b[2J\xff"} {
			r.Ask(1, "user="+user)
		}
		rows := strings.Split(s.report(r, ""), "; ")
		equal(s, "rows", len(rows), 3)
		equal(s, "the odd one", rows[0], `"user=\x1b[2J\xff" 1/5+0`)
		equal(s, "a long one is cut", len(rows[1]) < 512, true)
	},
	"reports equal what was admitted, over a month's end in a time zone": func(s *story) {
		for seed := range uint64(3) {
			runBilling(s, seed)
		}
	},
}

// runBilling has a shared limit deny some requests that the quota had room for.
func runBilling(s *story, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 16))
	const quota = "quota: %d/month, timezone: Asia/Tokyo, report: true"
	r := limitertest.New(s, fmt.Sprintf("{domain: api, rules: [{name: plan%d, tiers: {free: {"+quota+"}, "+
		"pro: {"+quota+", overage: allow}}}, {name: all, by: [], limits: 25/hour}]}", seed, 12, 20))
	r.Store = s.store
	monthEnd := time.Date(2026, time.Month(2+seed), 1, 0, 0, 0, 0, time.UTC).Add(-9 * time.Hour)
	s.Set(monthEnd.Add(-5 * time.Hour))

	months := [2]map[string]int{{}, {}}
	denied := 0
	for range 200 {
		s.Advance(time.Duration(random.IntN(3)) * 3 * time.Minute)
		totals := months[0]
		if !s.Now().Before(monthEnd) {
			totals = months[1]
		}
		client := fmt.Sprint("user=", random.IntN(4))
		tier := []string{"free", "pro"}[random.IntN(2)]
		cost := []int{1, 1, 2, 5, 0, -2}[random.IntN(6)]
		if spend(r, cost, client+" tier="+tier) {
			totals[client] = max(0, totals[client]+cost)
		} else {
			denied++
		}
	}
	for i, period := range []string{"previous", ""} {
		var want []string
		for client, used := range months[i] {
			if used > 0 {
				want = append(want, fmt.Sprint(client, " ", used))
			}
		}
		slices.Sort(want)
		equal(s, "there is something to compare", len(want) > 1 && denied > 10, true)
		got := regexp.MustCompile(`/\d+\+\d+`).ReplaceAllString(s.report(r, period), "")
		equal(s, fmt.Sprintf("seed %d, month %d", seed, i), got, strings.Join(want, "; "))
	}
}
