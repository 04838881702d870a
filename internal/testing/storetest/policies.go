package storetest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// rig returns a limiter with a policy of one rule, on the story's store.
func (s *story) rig(rule string) *limitertest.Rig {
	r := limitertest.New(s, "{domain: api, rules: [{name: r, "+rule+"}]}")
	r.Store = s.store
	return r
}

// verdictOf words an answer as its reason and its wait.
func verdictOf(a *limiter.Answer) string {
	switch {
	case a.Allowed:
		return "passes"
	case a.Shown.IsBan():
		return fmt.Sprint("banned ", a.RetryAfter)
	}
	return fmt.Sprint("denied ", a.RetryAfter)
}

const oneAMinute = "limits: {rate: 1/minute, algorithm: sliding_log}"

// policyStories are of what the limiter builds from several calls to a store.
var policyStories = map[string]func(*story){
	"denials in a row, which a store may remember, lead to a ban": func(s *story) {
		r := s.rig(oneAMinute + ", ban: {after: 20/10m, for: 1h}")
		equal(s, "the last before it", verdictOf(r.Ask(20, "user=a")), "denied 1m0s")
		equal(s, "the twentieth", verdictOf(r.Ask(1, "user=a")), "banned 1h0m0s")
		equal(s, "the next", verdictOf(r.Ask(30, "user=a")), "banned 1h0m0s")
		equal(s, "another client", verdictOf(r.Ask(1, "user=b")), "passes")
		s.Advance(59 * time.Minute)
		equal(s, "near its end", verdictOf(r.Ask(30, "user=a")), "banned 1m0s")
		s.Advance(time.Minute)
		equal(s, "after it", verdictOf(r.Ask(1, "user=a")), "passes")
		r.ExpectMetrics(`weir_bans_total{domain="api",rule="r"} 1`)
	},
	"a reset lifts a ban and forgets the denials": func(s *story) {
		r := s.rig(oneAMinute + ", ban: {after: 2/10m, for: 1h}")
		reset := func() {
			query := inspect.Query{Attributes: []string{"user=a"}}
			_, err := inspect.Reset(context.Background(), r.Config, s.store, query)
			testenv.Must(s, err)
		}
		equal(s, "the second denial", verdictOf(r.Ask(3, "user=a")), "banned 1h0m0s")
		for range 2 {
			reset()
			equal(s, "the first after a reset", verdictOf(r.Ask(2, "user=a")), "denied 1m0s")
		}
	},
	"an override and its end keep what was used": func(s *story) {
		r := s.rig("limits: [{rate: 2/hour, algorithm: sliding_log}, {quota: 3/day}]")
		equal(s, "the third", verdictOf(r.Ask(20, "user=a")), "denied 1h0m0s")
		r.Override("user,rate,for", "a,9/hour,1m")
		equal(s, "with a higher rate", verdictOf(r.Ask(1, "user=a")), "passes")
		equal(s, "at the quota", verdictOf(r.Ask(1, "user=a")), "denied 12h0m0s")
		r.Override("user,quota", "a,5/day")
		equal(s, "left of a higher quota", r.Ask(1, "user=a").Shown.Result.Remaining(), 1)
		s.Advance(time.Minute)
		r.Advance(time.Minute)
		equal(s, "at the usual rate again", verdictOf(r.Ask(1, "user=a")), "denied 59m0s")
	},
	"the slot of a caller that has gone is freed": func(s *story) {
		r := s.rig("limits: {concurrent: 1}")
		gone, cancel := context.WithCancel(context.Background())
		cancel()
		// A store may fail the call, or make it.
		_ = r.Limiter.Decide(gone, r.Config, s.store, limitertest.Call("user=a request_id=1"), &limiter.Answer{})
		equal(s, "the next", verdictOf(r.Ask(1, "user=a request_id=2")), "passes")
	},
	"bans, slots and counted statuses agree with a model": func(s *story) {
		seen := map[string]int{}
		for seed := range uint64(12) {
			runLockout(s, seed, seen)
		}
		for _, kind := range []string{"passes", "denied", "banned"} {
			equal(s, "a tenth or more "+kind, 10*seen[kind] > seen["passes"]+seen["denied"]+seen["banned"], true)
		}
	},
}

// A lockout is a plain model of one client under the rule in runLockout.
type lockout struct {
	after             int
	failures, denials []time.Time
	slots             map[int]time.Time
	bannedUntil       time.Time
}

const (
	mostFailures, failureWindow = 3, 40 * time.Second
	mostSlots, slotTimeout      = 2, 10 * time.Second
	denialWindow, banLength     = 15 * time.Second, 8 * time.Second
)

func within(times []time.Time, window time.Duration, now time.Time) []time.Time {
	return slices.DeleteFunc(times, func(t time.Time) bool { return now.Sub(t) >= window })
}

func (m *lockout) request(id int, now time.Time) string {
	m.failures = within(m.failures, failureWindow, now)
	m.denials = within(m.denials, denialWindow, now)
	inFlight := 0
	for _, taken := range m.slots {
		if now.Sub(taken) < slotTimeout {
			inFlight++
		}
	}
	if now.Before(m.bannedUntil) {
		return "banned"
	}
	if len(m.failures) < mostFailures && inFlight < mostSlots {
		m.slots[id] = now
		return "passes"
	}
	if m.denials = append(m.denials, now); len(m.denials) < m.after {
		return "denied"
	}
	m.denials = nil
	m.bannedUntil = now.Add(banLength)
	return "banned"
}

func (m *lockout) report(id, status int, now time.Time) {
	delete(m.slots, id)
	if status/100 == 4 && status != 429 {
		m.failures = append(m.failures, now)
	}
}

// runLockout sends reports late, twice or never, and for requests that were denied too.
func runLockout(s *story, seed uint64, seen map[string]int) {
	random := rand.New(rand.NewPCG(seed, 15))
	m := lockout{after: 1 + int(seed%4), slots: map[int]time.Time{}}
	r := s.rig(fmt.Sprintf("count: {status: 4xx}, ban: {after: %d/%v, for: %v}, "+
		"limits: [{rate: %d/%v, algorithm: sliding_log}, {concurrent: %d, timeout: %v}]",
		m.after, denialWindow, banLength, mostFailures, failureWindow, mostSlots, slotTimeout))
	type report struct{ id, status int }
	var unsent []report
	for id := range 120 {
		s.Advance([]time.Duration{0, 0, 300 * time.Millisecond, 2 * time.Second, 7 * time.Second}[random.IntN(5)])
		want := m.request(id, s.Now())
		got := verdictOf(r.Ask(1, fmt.Sprintf("user=u%d request_id=%d", seed, id)))
		equal(s, fmt.Sprintf("seed %d, request %d", seed, id), got[:len(want)], want)
		seen[want]++

		status := 429
		if want == "passes" {
			status = []int{200, 200, 401, 0}[random.IntN(4)]
		}
		unsent = append(unsent, slices.Repeat([]report{{id, status}}, []int{1, 1, 1, 1, 0, 2}[random.IntN(6)])...)
		for len(unsent) > 0 && random.IntN(3) > 0 {
			at := random.IntN(len(unsent))
			m.report(unsent[at].id, unsent[at].status, s.Now())
			r.Ask(1, fmt.Sprintf("user=u%d request_id=%d weir.status=%d", seed, unsent[at].id, unsent[at].status))
			unsent = slices.Delete(unsent, at, at+1)
		}
	}
}
