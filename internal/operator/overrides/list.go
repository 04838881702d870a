package overrides

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
)

// A Filter narrows a list. The zero value is everything, by client.
type Filter struct {
	Domain, Client string
	Orphaned       bool
	// Newest, if above zero, asks for that many of those set last.
	Newest int
}

// A List is overrides, and how many met the filter.
type List struct {
	Overrides []Entry  `json:"overrides"`
	Total     int      `json:"total"`
	Warnings  []string `json:"warnings,omitempty"`
}

// syncPatience is how long a list waits for Redis before it goes by the copy.
const syncPatience = 2 * time.Second

// List fails for want of Redis only if this process has no copy.
func (d Desk) List(ctx context.Context, f Filter) (List, error) {
	var client override.Client
	if f.Client != "" {
		var err error
		if client, err = ParseClient(f.Client); err != nil {
			return List{}, err
		}
	}
	list := List{Warnings: d.warnings()}
	ctx, cancel := context.WithTimeout(ctx, syncPatience)
	defer cancel()
	if err := d.Keeper.Sync(ctx); err != nil {
		if !d.Keeper.HasRead() {
			return List{}, cmp.Or(d.Keeper.Err(), err)
		}
		list.Warnings = append(list.Warnings,
			fmt.Sprint("this is the process's own copy, which may be out of date: ", err))
	}

	describer := d.newDescriber()
	var found []*override.Override
	for o := range d.Keeper.Current().All {
		isWanted := cmp.Or(f.Domain, o.Domain) == o.Domain && cmp.Or(client, o.Client) == o.Client
		if isWanted && (!f.Orphaned || describer.describe(o).Problem != "") {
			found = append(found, o)
		}
	}
	list.Total = len(found)
	if f.Newest > 0 {
		found = newest(found, f.Newest)
	} else {
		slices.SortFunc(found, override.Compare)
	}
	list.Overrides = describer.all(found)
	return list, nil
}

// newest does not sort them all, since the status page asks often.
func newest(overrides []*override.Override, n int) (kept []*override.Override) {
	newestFirst := func(a, b *override.Override) int {
		if order := b.SetAt.Compare(a.SetAt); order != 0 {
			return order
		}
		return override.Compare(a, b)
	}
	if n >= len(overrides) {
		return slices.SortedFunc(slices.Values(overrides), newestFirst)
	}
	kept = slices.SortedFunc(slices.Values(overrides[:n]), newestFirst)
	for _, o := range overrides[n:] {
		if newestFirst(o, kept[n-1]) < 0 {
			at, _ := slices.BinarySearchFunc(kept, o, newestFirst)
			kept = slices.Insert(kept[:n-1], at, o)
		}
	}
	return kept
}

// A describer makes entries, and words each effect once.
type describer struct {
	domains []*rules.Domain
	known   map[effectInDomain]Entry
}

type effectInDomain struct {
	*override.Effect
	domain string
}

func (d Desk) newDescriber() describer { return describer{d.Domains, map[effectInDomain]Entry{}} }

func (d describer) all(overrides []*override.Override) []Entry {
	entries := make([]Entry, len(overrides))
	for i, o := range overrides {
		e := d.describe(o)
		e.Client = o.Client.String()
		e.Reason = o.Reason
		e.SetAt = o.SetAt
		if !o.Expires.IsZero() {
			e.Expires = o.Expires.Format(time.RFC3339Nano)
		}
		entries[i] = e
	}
	return entries
}

// describe fills in what follows from the effect and the domain.
func (d describer) describe(o *override.Override) Entry {
	key := effectInDomain{o.Effect, o.Domain}
	if e, isKnown := d.known[key]; isKnown {
		return e
	}
	domain, err := chooseDomain(d.domains, o.Domain)
	if err != nil {
		domain = &rules.Domain{Name: o.Domain}
	}
	effect := rules.NameRule(domain, o.Effect)
	e := Entry{Kind: o.Kind, Effect: effect.String(), Problem: rules.Lacks(domain, o.Need())}
	e.Spec = Spec{Domain: o.Domain, Tier: o.Tier, Rule: effect.Rule}
	switch o.Kind {
	case override.Deny:
		e.Deny = true
	case override.Exempt:
		e.Exempt = true
	case override.Rate:
		e.Rate = o.Written()
	case override.Quota:
		e.Quota = o.Written()
	}
	d.known[key] = e
	return e
}
