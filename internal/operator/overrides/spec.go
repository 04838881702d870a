package overrides

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/limits"
	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/secret"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

const maxReasonLength = 500

// A Spec is overrides for one client, as a person or a program writes them. Each
// of Deny, Exempt, Tier, Rate and Quota that is set makes one.
type Spec struct {
	// Domain may be left out if there is only one.
	Domain string `json:"domain,omitempty"`
	Client string `json:"client"`
	Deny   bool   `json:"deny,omitempty"`
	Exempt bool   `json:"exempt,omitempty"`
	Tier   string `json:"tier,omitempty"`
	Rule   string `json:"rule,omitempty"`
	Rate   Texts  `json:"rate,omitempty"`
	Quota  Texts  `json:"quota,omitempty"`
	// For is a length of time, and Expires a point in it. With neither, the overrides last.
	For     string `json:"for,omitempty"`
	Expires string `json:"expires,omitempty"`
	Reason  string `json:"reason,omitempty"`
}

// isIdle reports whether s names a client, and asks nothing for it.
func (s Spec) isIdle() bool {
	if s.Deny || s.Exempt || s.Tier != "" || s.Rule != "" || len(s.Rate)+len(s.Quota) > 0 {
		return false
	}
	_, err := ParseClient(s.Client)
	return err == nil
}

// Texts are a list in JSON, or a single string.
type Texts []string

// UnmarshalJSON implements json.Unmarshaler.
func (t *Texts) UnmarshalJSON(data []byte) error {
	if data[0] == '"' {
		data = slices.Concat([]byte("["), data, []byte("]"))
	}
	return json.Unmarshal(data, (*[]string)(t))
}

// A checker turns specs into overrides. It keeps what it works out, since an import repeats itself.
type checker struct {
	domains  []*rules.Domain
	now      time.Time
	effects  map[effectSpec][]*override.Effect
	warnings []string
	// attributes are those that have been compared with their domain's.
	attributes map[[2]string]bool
}

// An effectSpec is a spec less its client, its reason and its end.
type effectSpec struct {
	domain                  *rules.Domain
	deny, exempt            bool
	tier, rule, rate, quota string
}

func (d Desk) newChecker() *checker {
	return &checker{
		domains:    d.Domains,
		now:        d.Keeper.Now().UTC().Truncate(time.Microsecond),
		effects:    map[effectSpec][]*override.Effect{},
		attributes: map[[2]string]bool{},
	}
}

func (c *checker) warn(format string, args ...any) {
	if warning := fmt.Sprintf(format, args...); !slices.Contains(c.warnings, warning) {
		c.warnings = append(c.warnings, warning)
	}
}

// errExpired is for a spec that is good, but for having ended.
var errExpired = errors.New("expires is in the past")

func (c *checker) check(s Spec) (overrides []*override.Override, err error) {
	domain, err := chooseDomain(c.domains, s.Domain)
	if err != nil {
		return nil, err
	}
	client, badClient := ParseClient(s.Client)
	expires, badEnd := c.parseEnd(s)
	reason, badReason := parseReason(s.Reason)
	effects, badEffect := c.effectsOf(effectSpec{
		domain: domain, deny: s.Deny, exempt: s.Exempt, tier: s.Tier, rule: s.Rule,
		rate: strings.Join(s.Rate, "+"), quota: strings.Join(s.Quota, "+"),
	})
	if err := joinProblems(badClient, badEffect, badEnd, badReason); err != nil {
		return nil, err
	}
	if s.Expires != "" && !expires.After(c.now) {
		return nil, errExpired
	}
	c.warnOfAttribute(domain, client.Attribute)
	for _, effect := range effects {
		overrides = append(overrides, &override.Override{
			Domain: domain.Name, Client: client, Effect: effect, Reason: reason, SetAt: c.now, Expires: expires,
		})
	}
	return overrides, nil
}

// joinProblems is errors.Join on one line.
func joinProblems(problems ...error) error {
	if err := errors.Join(problems...); err != nil {
		return errors.New(strings.ReplaceAll(err.Error(), "\n", "; and "))
	}
	return nil
}

func chooseDomain(domains []*rules.Domain, name string) (*rules.Domain, error) {
	var names []string
	for _, domain := range domains {
		if domain.Name == name || name == "" && len(domains) == 1 {
			return domain, nil
		}
		names = append(names, domain.Name)
	}
	if name == "" {
		return nil, fmt.Errorf("name a domain; the configuration has %q", names)
	}
	return nil, fmt.Errorf("unknown domain %s; the configuration has %q", yamlfile.QuoteChoice(name, names), names)
}

var timeLayouts = []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly}

// parseEnd returns zero for overrides that last.
func (c *checker) parseEnd(s Spec) (time.Time, error) {
	switch {
	case s.For != "" && s.Expires != "":
		return time.Time{}, errors.New("for and expires are both given; expected one")
	case s.For != "":
		length, err := limits.ParsePeriod(s.For)
		if err != nil {
			return time.Time{}, fmt.Errorf("for is %s; expected a length such as 30m, 12h or 7d, of at most two years",
				secret.Quote(s.For))
		}
		return c.now.Add(length.Length).Round(time.Millisecond), nil
	case s.Expires == "":
		return time.Time{}, nil
	}
	for _, layout := range timeLayouts {
		if t, err := time.Parse(layout, strings.Replace(s.Expires, " ", "T", 1)); err == nil {
			return time.UnixMicro(t.UnixMicro()).UTC(), nil
		}
	}
	return time.Time{}, fmt.Errorf("expires is %q; expected a time such as 2026-12-31 or 2026-12-31T18:00:00+01:00",
		display.Clip(s.Expires))
}

func parseReason(text string) (string, error) {
	text = yamlfile.SingleSpaced(text)
	isLong := utf8.RuneCountInString(text) > maxReasonLength
	if isLong || !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
		return "", fmt.Errorf("the reason is not plain text of at most %d characters", maxReasonLength)
	}
	return text, nil
}
