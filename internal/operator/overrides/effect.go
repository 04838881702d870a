package overrides

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/limits"
	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/secret"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

// maxLimits bounds the rates, or the quotas, of one override.
const maxLimits = 8

func (c *checker) effectsOf(s effectSpec) (effects []*override.Effect, err error) {
	if known := c.effects[s]; known != nil {
		return known, nil
	}
	hasLimits := s.rate != "" || s.quota != ""
	switch {
	case s.deny && s.exempt:
		return nil, errors.New("deny and exempt are both given; expected one")
	case s.exempt && hasLimits:
		return nil, errors.New("exempt leaves no use for a rate or a quota; expected one or the other")
	case s.deny && s.rule != "" && !hasLimits:
		return nil, errors.New("deny is for every request; to close one rule, give it the rate 0/minute")
	case s.rule != "" && !hasLimits && !s.exempt && s.tier != "":
		return nil, errors.New("a tier is for every rule; expected a rule only with a rate, a quota or exempt")
	case !s.deny && !s.exempt && s.tier == "" && !hasLimits:
		return nil, errors.New("it changes nothing; expected a tier, a rate, a quota, deny or exempt")
	}
	if s.deny {
		effects = append(effects, &override.Effect{Kind: override.Deny})
	}
	if s.tier != "" {
		if err := checkTier(s.domain, s.tier); err != nil {
			return nil, err
		}
		tier := &override.Effect{Kind: override.Tier, Tier: s.tier}
		if s.quota == "" {
			c.warnOfReports(tier, s.domain.Rules...)
		}
		effects = append(effects, tier)
	}
	ofRule, err := c.ruleEffectsOf(s)
	if err != nil {
		return nil, err
	}
	c.effects[s] = append(effects, ofRule...)
	return c.effects[s], nil
}

func checkTier(domain *rules.Domain, tier string) error {
	switch tiers := rules.FormatOf(domain).Tiers(); {
	case !domain.IsPolicy():
		return fmt.Errorf("domain %q is a descriptor file, which has no tiers; expected a rule and a rate", domain.Name)
	case !slices.Contains(tiers, tier):
		return fmt.Errorf("unknown tier %s; %s", yamlfile.QuoteChoice(tier, tiers), yamlfile.ExpectedOneOf(tier, tiers))
	}
	return nil
}

func (c *checker) ruleEffectsOf(s effectSpec) (effects []*override.Effect, err error) {
	if s.exempt && s.rule == "" {
		c.warnOfReports(&override.Effect{Kind: override.Exempt}, s.domain.Rules...)
		return []*override.Effect{{Kind: override.Exempt}}, nil
	}
	if !s.exempt && s.rate == "" && s.quota == "" {
		return nil, nil
	}
	rule, err := chooseRule(s.domain, s.rule)
	if err != nil {
		return nil, err
	}
	add := func(kind override.Kind, text string) error {
		if text == "" {
			return nil
		}
		parsed, err := parseLimits(kind, text)
		effects = append(effects, &override.Effect{Kind: kind, Rule: rules.DetailsOf(rule).ID, Limits: parsed})
		return err
	}
	if s.exempt {
		effects = append(effects, &override.Effect{Kind: override.Exempt, Rule: rules.DetailsOf(rule).ID})
	}
	if err := errors.Join(add(override.Rate, s.rate), add(override.Quota, s.quota)); err != nil {
		return nil, err
	}
	for _, effect := range effects {
		if !s.domain.IsPolicy() && (effect.Kind == override.Quota || len(effect.Limits) > 1) {
			return nil, errors.New("a descriptor has one rate and no quota; expected a single rate")
		}
		c.warnOfReports(effect, rule)
	}
	return effects, nil
}

// chooseRule takes a name, an id, or the name in a descriptor's rate_limit. It needs
// none if only one rule has limits.
func chooseRule(domain *rules.Domain, name string) (*rules.Rule, error) {
	var names []string
	var named, others []*rules.Rule
	for _, rule := range domain.Rules {
		switch {
		case len(rule.Limits) == 0 && rule.Name == name:
			return nil, fmt.Errorf("rule %q has only a cost, and so no limits to change", name)
		case len(rule.Limits) == 0:
			continue
		case rule.Name == name:
			named = append(named, rule)
		case name == "" || rule.LimitName == name || rules.DetailsOf(rule).ID == name:
			others = append(others, rule)
		}
		names = append(names, rule.Name)
	}
	switch {
	case len(named) > 0:
		return named[0], nil
	case len(others) == 1:
		return others[0], nil
	case name == "":
		return nil, fmt.Errorf("name the rule whose limits change; %s", yamlfile.ExpectedOneOf(name, names))
	}
	return nil, fmt.Errorf("unknown rule %s; %s", yamlfile.QuoteChoice(name, names),
		yamlfile.ExpectedOneOf(name, names))
}

// A comma with no space after it separates thousands.
var limitSeparator = regexp.MustCompile(`[+;]|,\s`)

func parseLimits(kind override.Kind, text string) (parsed []engine.Limit, err error) {
	if strings.EqualFold(strings.TrimSpace(text), override.Unlimited) {
		return nil, nil
	}
	for _, one := range limitSeparator.Split(text, -1) {
		count, unit, err := limits.ParseRate(one)
		limit := engine.Limit{Count: count, Window: unit.Length}
		if kind == override.Quota {
			limit = engine.Limit{Algorithm: engine.FixedWindow, Count: count, Period: unit.Period}
		}
		sameLength := func(other engine.Limit) bool { return other.Length() == limit.Length() }
		switch {
		case err != nil:
			return nil, fmt.Errorf("%s is %s; expected %w", kind, secret.Quote(strings.TrimSpace(one)), err)
		case kind == override.Quota && unit.Period == engine.NoPeriod:
			return nil, fmt.Errorf("quota is %s; expected a count per hour, day, week, month or year",
				secret.Quote(one))
		case slices.ContainsFunc(parsed, sameLength) || len(parsed) == maxLimits:
			return nil, fmt.Errorf("%s is %s; expected up to %d, each for another period", kind, secret.Quote(text),
				maxLimits)
		}
		parsed = append(parsed, limit)
	}
	return parsed, nil
}

// warnOfReports is for an effect that keeps a client's usage from being counted.
func (c *checker) warnOfReports(e *override.Effect, affected ...*rules.Rule) {
	var names []string
	for _, rule := range affected {
		quotas := e.Limits
		if own, isNamed := rule.Limits[e.Tier]; e.Kind == override.Tier && isNamed {
			quotas = own
		} else if e.Kind == override.Tier {
			quotas = rule.Limits[""]
		}
		isLost := func(reported engine.Limit) bool {
			return !slices.ContainsFunc(quotas, func(l engine.Limit) bool { return l.Period == reported.Period })
		}
		if e.Kind != override.Rate && slices.ContainsFunc(rules.DetailsOf(rule).Reported, isLost) {
			names = append(names, rule.Name)
		}
	}
	if len(names) > 0 {
		c.warn("%q leaves no quota of the reported period, so what such a client uses is not in the report of %s",
			e, strings.Join(names, ", "))
	}
}
