package limiter

import (
	"context"
	"slices"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/pkg/engine"
)

// IsBan reports whether the check asks if the client is banned.
func (o *Outcome) IsBan() bool { return rules.IsBan(o.Match) }

// settleBans counts the request's denials towards their rules' bans. It goes by the
// answer, so it sees those that a store gave from memory too.
func (a *Answer) settleBans(ctx context.Context, store engine.Store) {
	for i := range a.Outcomes {
		ban := &a.Outcomes[i]
		if !ban.IsBan() || !ban.Counted {
			continue
		}
		isSibling := func(o Outcome) bool { return o.Rule == ban.Rule && o.Check.Subject == ban.Check.Subject }
		isDenier := func(o Outcome) bool { return isSibling(o) && !o.Result.Allowed && o.Role != rules.Overage }
		if ban.Result.Allowed && slices.ContainsFunc(a.Outcomes, isDenier) {
			ban.strike(ctx, store)
		}
		if !ban.Result.Allowed {
			// Clients are told of the rule's first limit, and not of how a ban is stored.
			first := &a.Outcomes[slices.IndexFunc(a.Outcomes, isSibling)]
			ban.Check = first.Check
			ban.Result.Limit, ban.Result.Used = first.Result.Limit, first.Result.Limit
		}
	}
}

// strike counts one denial, and corrects o if the client is then banned. If the
// store fails, the denial stands as it is.
func (o *Outcome) strike(ctx context.Context, store engine.Store) {
	ban := *o.Check
	ban.Shadow = false
	strikes := rules.DetailsOf(o.Rule).Ban.Strikes(ban)
	strikes.Limit.Count-- // The denial that finds no room is the last.
	strikes.Charge = engine.ChargeIfRoom
	decide := func(checks ...engine.Check) (engine.Decision, bool) {
		d, err := store.Decide(ctx, checks)
		return d, err == nil && (!d.Degraded || d.Fallback == engine.FallbackLocal)
	}
	var clearing []engine.Check
	if strikes.Limit.Count > 0 {
		d, ok := decide(ban, strikes)
		if !ok || d.Allowed {
			return
		}
		if !d.Results[0].Allowed { // Another request has just begun it.
			o.Result = d.Results[0]
			return
		}
		strikes.Cost = -engine.MaxLogCount
		clearing = append(clearing, strikes)
	}
	ban.Charge = engine.ChargeIfRoom // So a ban that has begun is not extended.
	if d, ok := decide(append(clearing, ban)...); ok {
		o.Result = d.Results[len(clearing)]
		o.BeganBan, o.Result.Allowed = o.Result.Allowed, false
	}
}
