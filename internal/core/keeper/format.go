package keeper

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/pkg/engine"
)

// This file is the stored format. Times are Unix microseconds.

// A head lists the pages of an edition.
type head struct {
	// Origin is chosen by the first change to an empty Redis, and kept by all that follow.
	Origin string `json:"origin"`
	// At is when the change was made. It is later than that of any earlier head.
	At int64 `json:"at"`
	// Pages are names, by number. An empty page has none.
	Pages [override.PageCount]string `json:"pages"`
}

// A record is one line of a page.
type record struct {
	Domain  string        `json:"domain"`
	Client  string        `json:"client"`
	Kind    override.Kind `json:"kind"`
	Tier    string        `json:"tier,omitempty"`
	Rule    string        `json:"rule,omitempty"`
	Limits  []storedLimit `json:"limits,omitempty"`
	Reason  string        `json:"reason,omitempty"`
	SetAt   int64         `json:"set_at"`
	Expires int64         `json:"expires,omitempty"`
}

type storedLimit struct {
	Count  int64         `json:"count"`
	Window int64         `json:"window,omitempty"`
	Period engine.Period `json:"period,omitempty"`
}

func digestOf(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:8])
}

func nameOf(page string) string {
	if page == "" {
		return ""
	}
	return "p:" + digestOf(page)
}

func encodePage(page *override.Page) string {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	for o := range page.All {
		r := record{
			Domain: o.Domain,
			Client: o.Client.String(),
			Kind:   o.Kind,
			Tier:   o.Tier,
			Rule:   o.Rule,
			Limits: encodeLimits(o.Limits),
			Reason: o.Reason,
			SetAt:  o.SetAt.UnixMicro(),
		}
		if !o.Expires.IsZero() {
			r.Expires = o.Expires.UnixMicro()
		}
		_ = encoder.Encode(r) // It has only text and numbers.
	}
	return text.String()
}

func encodeLimits(limits []engine.Limit) []storedLimit {
	stored := make([]storedLimit, len(limits))
	for i, l := range limits {
		stored[i] = storedLimit{Count: l.Count, Window: l.Window.Microseconds(), Period: l.Period}
	}
	return stored
}

// A decoder has overrides share what is the same, which is most of them.
type decoder struct{ effects map[string]*override.Effect }

func newDecoder() decoder { return decoder{effects: map[string]*override.Effect{}} }

func (d decoder) page(number int, text string) (*override.Page, error) {
	var overrides []*override.Override
	for line := range strings.Lines(text) {
		o, err := d.line(line)
		if err == nil && override.PageOf(o.Domain, o.Client) != number {
			err = errors.New("it belongs on another page")
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", len(overrides)+1, err)
		}
		overrides = append(overrides, o)
	}
	return override.NewPage(overrides), nil
}

func (d decoder) line(line string) (*override.Override, error) {
	var r record
	if err := json.Unmarshal([]byte(line), &r); err != nil {
		return nil, err
	}
	client, isClient := override.Split(r.Client)
	if !isClient || !slices.Contains(override.Kinds, r.Kind) {
		return nil, errors.New("it has no client, or no known kind")
	}
	limits, err := decodeLimits(r.Limits)
	if err != nil {
		return nil, err
	}
	effect := &override.Effect{Kind: r.Kind, Tier: r.Tier, Rule: r.Rule, Limits: limits}
	if key := effect.String(); d.effects[key] != nil {
		effect = d.effects[key]
	} else {
		d.effects[key] = effect
	}
	o := &override.Override{
		Domain: r.Domain,
		Client: client,
		Effect: effect,
		Reason: r.Reason,
		SetAt:  time.UnixMicro(r.SetAt).UTC(),
	}
	if r.Expires != 0 {
		o.Expires = time.UnixMicro(r.Expires).UTC()
	}
	return o, nil
}

func decodeLimits(stored []storedLimit) (limits []engine.Limit, err error) {
	for _, s := range stored {
		limit := engine.Limit{Count: s.Count, Window: time.Duration(s.Window) * time.Microsecond, Period: s.Period}
		if s.Period != engine.NoPeriod {
			limit.Algorithm = engine.FixedWindow
		}
		if err := limit.Validate(); err != nil {
			return nil, err
		}
		limits = append(limits, limit)
	}
	return limits, nil
}
