// Package replay rehearses a policy on access logs, on the logs' own clock.
package replay

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/core/top"
	"github.com/weir-limiter/weir/internal/operator/accesslog"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

const sketchSize = 10_000

// Options describe a replay.
type Options struct {
	Config *descriptors.Config
	Domain *descriptors.Domain
	// Descriptors are for a descriptor file.
	Descriptors []Descriptor
	TrustedHops int
	// Clients is how many of the hardest hit to report.
	Clients     int
	MaxCounters int
}

// A Report says what the policy would have done.
type Report struct {
	// Missing and Idle come first, since they can make the rest untrue. Idle lists
	// the descriptors, as they were given, that never met a rate_limit.
	Missing []Gap    `json:"missing,omitempty"`
	Idle    []string `json:"idle_descriptors,omitempty"`
	// LackHops counts the requests whose lines show fewer proxies than are trusted.
	LackHops int64 `json:"lack_hops,omitempty"`
	// Metered names the rules that have a meter, and Concurrent those with a limit on
	// requests in flight. No log charges either.
	Metered    []string `json:"metered_rules,omitempty"`
	Concurrent []string `json:"concurrent_rules,omitempty"`
	// Leased names the rules that have a lease. They are replayed exactly.
	Leased []string `json:"leased_rules,omitempty"`
	// LackStatus counts the requests that a rule's count needed the status of, in vain.
	LackStatus int64 `json:"lack_status,omitempty"`

	Domain string    `json:"domain"`
	From   time.Time `json:"from,omitzero"`
	To     time.Time `json:"to,omitzero"`

	// Allowed includes Exempt and Unmatched.
	Requests  int64 `json:"requests"`
	Allowed   int64 `json:"allowed"`
	Denied    int64 `json:"denied"`
	Exempt    int64 `json:"exempt"`
	Unmatched int64 `json:"unmatched"`
	// Late counts requests too far out of order to be decided at their own time.
	Late            int64              `json:"late"`
	Unreadable      int64              `json:"unreadable"`
	FirstUnreadable *accesslog.BadLine `json:"first_unreadable,omitempty"`

	Rules   []*RuleReport `json:"rules"`
	Clients []top.Entry   `json:"clients"`
}

// A RuleReport is one rule's part. A request that several rules deny counts for each.
type RuleReport struct {
	Name         string `json:"name"`
	Requests     int64  `json:"requests"`
	Denied       int64  `json:"denied"`
	ShadowDenied int64  `json:"shadow_denied"`
	// These are, over its requests, how full the client's fullest limit was
	// afterwards, in whole percent.
	P50  int `json:"p50_percent"`
	P99  int `json:"p99_percent"`
	Peak int `json:"peak_percent"`

	byPercent []int64
}

// maxPercent is where the use of an overshot limit stops being told apart.
const maxPercent = 1000

type replay struct {
	Options
	report  Report
	store   engine.Store
	rules   map[*descriptors.Rule]*RuleReport
	denied  *top.Sketch
	matched []bool // by descriptor
	call    descriptors.Call
	answer  limiter.Answer
}

// Run replays inputs, merged by time.
func Run(ctx context.Context, opts Options, inputs []accesslog.Input) (Report, error) {
	if !opts.Domain.IsPolicy() && len(opts.Descriptors) == 0 {
		return Report{}, errors.New("a descriptor file needs to know each descriptor's attributes: add, say, " +
			"--descriptor remote_address")
	}
	if opts.Domain.IsPolicy() && len(opts.Descriptors) > 0 {
		return Report{}, errors.New("--descriptor is for a descriptor file; a policy reads attributes by their names")
	}
	needed := neededBy(opts)
	attributes := opts.Domain.Attributes()
	for _, gap := range needed {
		attributes = append(attributes, gap.Attribute)
	}
	logs, err := accesslog.NewReader(inputs, accesslog.Options{Attributes: attributes, TrustedHops: opts.TrustedHops})
	if err != nil {
		return Report{}, err
	}
	r := &replay{
		Options: opts,
		report:  Report{Domain: opts.Domain.Name, Rules: []*RuleReport{}, Missing: needed},
		matched: make([]bool, len(opts.Descriptors)),
		rules:   map[*descriptors.Rule]*RuleReport{},
		denied:  top.NewSketch(sketchSize),
	}
	r.store = engine.NewMemory(engine.MemoryOptions{
		MaxCounters: opts.MaxCounters,
		Now:         func() time.Time { return r.report.To },
	})
	for _, rule := range opts.Domain.Rules {
		r.rules[rule] = &RuleReport{Name: rule.Name}
		r.report.Rules = append(r.report.Rules, r.rules[rule])
		if rules.DetailsOf(rule).Lease > 0 {
			r.report.Leased = append(r.report.Leased, rule.Name)
		}
		if rule.Meter != "" {
			r.report.Metered = append(r.report.Metered, rule.Name)
		}
		if rules.DetailsOf(rule).HasSlots {
			r.report.Concurrent = append(r.report.Concurrent, rule.Name)
		}
	}
	if err := r.decideAll(ctx, logs); err != nil {
		return Report{}, err
	}
	r.finish(logs)
	return r.report, nil
}

func (r *replay) finish(logs *accesslog.Reader) {
	r.report.Missing = worthTelling(r.report.Missing, r.report.Requests)
	for i, d := range r.Descriptors {
		if !r.matched[i] {
			r.report.Idle = append(r.report.Idle, d.text)
		}
	}
	r.report.Unreadable = logs.Unreadable
	r.report.FirstUnreadable = logs.FirstUnreadable
	r.report.Clients = top.Top(r.Clients, r.denied)
	for _, rule := range r.report.Rules {
		rule.P50 = rule.percentile(50)
		rule.P99 = rule.percentile(99)
		rule.Peak = rule.percentile(100)
	}
}

// decideAll parses on one core while it decides on another.
func (r *replay) decideAll(ctx context.Context, logs *accesslog.Reader) error {
	const chunkSize = 256
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	chunks := make(chan []accesslog.Request, 4)
	var readErr error
	go func() {
		defer close(chunks)
		for readErr == nil {
			chunk := make([]accesslog.Request, 0, chunkSize)
			for readErr == nil && len(chunk) < chunkSize {
				var request accesslog.Request
				if request, readErr = logs.Next(); readErr == nil {
					chunk = append(chunk, request)
				}
			}
			select {
			case chunks <- chunk:
			case <-ctx.Done():
				readErr = ctx.Err()
			}
		}
	}()
	for chunk := range chunks {
		for _, request := range chunk {
			if err := r.decide(ctx, request); err != nil {
				return err
			}
		}
	}
	if errors.Is(readErr, io.EOF) {
		return nil
	}
	return readErr
}

func (r *replay) decide(ctx context.Context, request accesslog.Request) error {
	report := &r.report
	a := &r.answer
	report.Requests++
	if report.From.IsZero() {
		report.From = request.Time.UTC()
	}
	if request.Time.Before(report.To) {
		report.Late++
	} else {
		report.To = request.Time.UTC()
	}

	if request.LacksHops {
		report.LackHops++
	}
	for i := range report.Missing {
		report.Missing[i].note(&request)
	}
	r.describe(&request)
	err := r.Config.Plan(&r.call, &a.Plan)
	if errors.Is(err, descriptors.ErrValueTooLong) {
		report.Denied++
		return nil
	}
	if err == nil {
		err = a.Decide(ctx, r.store)
	}
	switch {
	case err != nil:
		return err
	case !a.Allowed:
		report.Denied++
	case a.Exempt:
		report.Exempt++
	case !a.Matched:
		report.Unmatched++
	}
	report.Allowed = report.Requests - report.Denied
	for v := range a.Verdicts() {
		r.record(v)
	}
	if !r.Domain.IsPolicy() {
		r.noteMatched()
	}
	if a.AwaitsStatus() {
		return r.reportStatus(ctx, request.Status)
	}
	return nil
}

// reportStatus follows the call just decided with its report.
func (r *replay) reportStatus(ctx context.Context, status string) error {
	if status == "" {
		r.report.LackStatus++
		return nil
	}
	entries := []descriptors.Entry{{Key: rules.AttrStatus, Value: status}, {Key: rules.AttrAdmitted, Value: "yes"}}
	r.call.Descriptors = append(r.call.Descriptors, descriptors.Descriptor{Entries: entries})
	if err := r.Config.Plan(&r.call, &r.answer.Plan); err != nil {
		return err
	}
	return r.answer.Decide(ctx, r.store)
}

func (r *replay) noteMatched() {
	for _, m := range r.answer.Matches {
		r.matched[m.Descriptor] = true
	}
	for _, descriptor := range r.answer.Unlimited {
		r.matched[descriptor] = true
	}
}

func (r *replay) record(v limiter.Verdict) {
	rule := r.rules[v.Rule]
	rule.Requests++
	if v.Denied {
		rule.Denied++
	} else if v.Over {
		rule.ShadowDenied++
	}
	if v.Over {
		r.denied.Add(r.Domain.Name, rule.Name, v.Subject)
	}
	percent := int(min(v.Percent, maxPercent))
	if missing := percent + 1 - len(rule.byPercent); missing > 0 {
		rule.byPercent = append(rule.byPercent, make([]int64, missing)...)
	}
	rule.byPercent[percent]++
}

func (r *RuleReport) percentile(rank int64) int {
	var seen int64
	for percent, requests := range r.byPercent {
		seen += requests
		if seen*100 >= r.Requests*rank {
			return percent
		}
	}
	return 0
}
