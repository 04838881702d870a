// Package overrides does what operators ask of overrides: it checks what they wrote
// against the configuration, and sets, removes, lists or imports it.
package overrides

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/secret"
	"github.com/weir-limiter/weir/internal/core/keeper"
)

// A Desk is some domains, and the keeper of their overrides.
type Desk struct {
	Keeper  *keeper.Keeper
	Domains []*rules.Domain
}

// An Entry is one override, as a Spec that would set it again, and more about it.
type Entry struct {
	Spec
	Kind   override.Kind `json:"kind"`
	Effect string        `json:"effect"`
	SetAt  time.Time     `json:"set_at"`
	// Problem is why it has no effect.
	Problem string `json:"problem,omitempty"`
}

// A Result is what became of one client's overrides.
type Result struct {
	// Set are those that were asked for, and Removed those that went or were replaced.
	Set     []Entry `json:"set"`
	Removed []Entry `json:"removed"`
	// Others are what the client has besides.
	Others   []Entry  `json:"others"`
	Warnings []string `json:"warnings,omitempty"`
}

func (d Desk) warnings(others ...string) []string {
	if d.Keeper.IsDurable() {
		return others
	}
	return append(others, "there is no Redis, so overrides hold only in this process, and will not outlast it")
}

// Set stores the overrides of a spec, each in place of any that has its slot.
func (d Desk) Set(ctx context.Context, spec Spec) (Result, error) {
	checker := d.newChecker()
	wanted, err := checker.check(spec)
	if err != nil {
		return Result{}, err
	}
	changes, err := d.Keeper.Update(ctx, func(set *override.Set) []override.Change { return changesFor(set, wanted) })
	if err != nil {
		return Result{}, err
	}
	result := d.resultOf(wanted[0].Slot(), wanted, changes)
	for _, c := range changes {
		if endsSooner(c) {
			checker.warn("this replaced %v, which will not come back when this ends", c.Before.Effect)
		}
	}
	result.Warnings = d.warnings(checker.warnings...)
	return result, nil
}

// endsSooner reports whether other terms would have outlasted those that replace them.
func endsSooner(c override.Change) bool {
	return c.Before != nil && !c.After.Expires.IsZero() && c.Before.String() != c.After.String() &&
		(c.Before.Expires.IsZero() || c.Before.Expires.After(c.After.Expires))
}

// changesFor leaves alone an override that is as wanted already.
func changesFor(set *override.Set, wanted []*override.Override) (changes []override.Change) {
	for _, o := range wanted {
		if before := set.At(o.Slot()); before == nil || !o.IsLike(before) {
			changes = append(changes, override.Change{Before: before, After: o})
		}
	}
	return changes
}

func (d Desk) resultOf(client override.Slot, set []*override.Override, changes []override.Change) Result {
	var removed []*override.Override
	for _, c := range changes {
		if c.Before != nil {
			removed = append(removed, c.Before)
		}
	}
	others := slices.DeleteFunc(d.Keeper.Current().Of(client.Domain, client.Client), func(o *override.Override) bool {
		return slices.ContainsFunc(set, func(own *override.Override) bool { return own.Slot() == o.Slot() })
	})
	describer := d.newDescriber()
	return Result{Set: describer.all(set), Removed: describer.all(removed), Others: describer.all(others)}
}

// A Removal names all of a client's overrides, or those of one kind or rule.
type Removal struct {
	Domain string        `json:"domain,omitempty"`
	Client string        `json:"client"`
	Only   override.Kind `json:"only,omitempty"`
	Rule   string        `json:"rule,omitempty"`
}

// Remove works for a domain or a rule that is gone, too. Finding nothing is no error.
func (d Desk) Remove(ctx context.Context, r Removal) (Result, error) {
	client, err := ParseClient(r.Client)
	if err != nil {
		return Result{}, err
	}
	if r.Only != "" && !slices.Contains(override.Kinds, r.Only) {
		return Result{}, fmt.Errorf("only is %s; expected one of %v", secret.Quote(string(r.Only)), override.Kinds)
	}
	switch domain, err := chooseDomain(d.Domains, r.Domain); {
	case err == nil:
		r.Domain = domain.Name
		if rule, err := chooseRule(domain, r.Rule); r.Rule != "" && err == nil {
			r.Rule = rules.DetailsOf(rule).ID
		}
	case r.Domain == "":
		return Result{}, err
	}
	changes, err := d.Keeper.Update(ctx, func(set *override.Set) (changes []override.Change) {
		for _, o := range set.Of(r.Domain, client) {
			if cmp.Or(r.Only, o.Kind) == o.Kind && cmp.Or(r.Rule, o.Rule) == o.Rule {
				changes = append(changes, override.Change{Before: o})
			}
		}
		return changes
	})
	if err != nil {
		return Result{}, err
	}
	return d.resultOf(override.Slot{Domain: r.Domain, Client: client}, nil, changes), nil
}
