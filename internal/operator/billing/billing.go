// Package billing makes usage reports: what each client of a rule was charged in one period.
package billing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

// maxSorted bounds the reports that are put in order. A longer one is never held whole.
const maxSorted = 10_000

// A Ledgers is a store that keeps totals.
type Ledgers interface {
	Totals(ctx context.Context, ledger, period string) iter.Seq2[engine.Total, error]
}

// A Query chooses a report in a domain.
type Query struct {
	// Rule may be left out if only one has reports.
	Rule string
	// Period is a name, "previous", or "" for the one under way.
	Period string
}

// A Heading says what a report is of.
type Heading struct {
	Domain string `json:"domain"`
	Rule   string `json:"rule"`
	Period string `json:"period"`
	// Ended reports that the period is over in each of the rule's time zones, so the totals are final.
	Ended bool `json:"ended"`
}

// A Row is one client's total.
type Row struct {
	// Client is printable. Attributes are its parts, as they were sent.
	Client     string            `json:"client"`
	Attributes map[string]string `json:"attributes"`
	Used       int64             `json:"used"`
	Limit      int64             `json:"limit"`
	Overage    int64             `json:"overage"`
}

// A Report has rows that can be read once. An error is the last, and means that some are missing.
type Report struct {
	Heading
	Rows iter.Seq2[Row, error]
	// IsEmpty is set by Make.
	IsEmpty bool
}

// Make passes a report to use. It does so only once it has read the first rows, so
// most failures come before anything is written.
func Make(
	ctx context.Context, domain *rules.Domain, store Ledgers, q Query, now time.Time, use func(Report) error,
) error {
	rule, isReported, err := chooseRule(domain, q)
	if err != nil {
		return err
	}
	details := rules.DetailsOf(rule)
	period, err := choosePeriod(q.Period, details.Reported, now)
	if err != nil {
		return err
	}
	next, stop := iter.Pull2(store.Totals(ctx, rules.LedgerOf(domain.Name, details.ID), period.name))
	defer stop()
	first, err := readSome(next)
	switch {
	case err != nil:
		return err
	case len(first) == 0 && !isReported:
		return errNoReports(domain, q.Rule)
	case len(first) == 0 && !period.isReported:
		return fmt.Errorf("rule %q has no reported quota by the %v; expected a period such as %s",
			rule.Name, period.kind, longest(details.Reported).PeriodName(now))
	case len(first) <= maxSorted:
		slices.SortFunc(first, func(a, b engine.Total) int { return strings.Compare(a.Client, b.Client) })
	}
	rows := func(yield func(Row, error) bool) {
		for _, total := range first {
			if !yield(rowOf(total), nil) {
				return
			}
		}
		for total, err, more := next(); more && yield(rowOf(total), err); {
			total, err, more = next()
		}
	}
	heading := Heading{Domain: domain.Name, Rule: rule.Name, Period: period.name, Ended: period.hasEnded}
	return use(Report{Heading: heading, Rows: rows, IsEmpty: len(first) == 0})
}

func readSome(next func() (engine.Total, error, bool)) (totals []engine.Total, err error) {
	for len(totals) <= maxSorted {
		total, err, more := next()
		if !more || err != nil {
			return totals, err
		}
		totals = append(totals, total)
	}
	return totals, nil
}

func rowOf(t engine.Total) Row {
	row := Row{
		Client:     display.Whole(cmp.Or(t.Client, display.Client(""))),
		Attributes: map[string]string{},
		Used:       t.Used,
		Limit:      t.Limit,
		Overage:    max(0, t.Used-t.Limit),
	}
	for _, part := range rules.SplitParts(t.Client) {
		row.Attributes[part.Key] = part.Value
	}
	return row
}

func hasReports(rule *rules.Rule) bool { return len(rules.DetailsOf(rule).Reported) > 0 }

// chooseRule makes up a rule that is gone, since its last period may be still to bill.
func chooseRule(domain *rules.Domain, q Query) (rule *rules.Rule, isReported bool, err error) {
	var candidates []*rules.Rule
	for _, r := range domain.Rules {
		if r.Name == q.Rule || q.Rule == "" && hasReports(r) {
			candidates = append(candidates, r)
		}
	}
	if len(candidates) == 1 {
		rule = candidates[0]
	} else if rule = rules.RuleByID(domain, q.Rule); rule == nil {
		rule = &rules.Rule{Name: display.Clip(q.Rule)}
		rules.DetailsOf(rule).ID = q.Rule
	}
	if !hasReports(rule) && (q.Rule == "" || isRelative(q.Period)) {
		return nil, false, errNoReports(domain, q.Rule)
	}
	return rule, hasReports(rule), nil
}

func errNoReports(domain *rules.Domain, rule string) error {
	var names []string
	for _, r := range domain.Rules {
		if hasReports(r) {
			names = append(names, r.Name)
		}
	}
	switch {
	case len(names) == 0:
		return errors.New("no quota keeps reports; expected a limit such as {quota: 1m/month, report: true}")
	case rule == "":
		return fmt.Errorf("name a rule; %s", yamlfile.ExpectedOneOf(rule, names))
	}
	return fmt.Errorf("no rule %q has a quota with report: true; %s", display.Clip(rule),
		yamlfile.ExpectedOneOf(rule, names))
}
