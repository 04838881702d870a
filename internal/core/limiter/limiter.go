// Package limiter is the path that every front-end shares: it plans a call,
// has a store decide it, holds it if a leaky bucket says so, and accounts for it.
package limiter

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"time"

	"golang.org/x/time/rate"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/internal/core/top"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

var (
	// ErrBadCall is wrapped by errors that are the caller's fault.
	ErrBadCall = errors.New("bad call")
	// ErrNoConfig means that no configuration has been loaded yet.
	ErrNoConfig = errors.New("no rate limit configuration loaded")
)

// Options configure a Limiter. Metrics and Log are required.
type Options struct {
	Metrics *metrics.Metrics
	Log     *slog.Logger
	// Shadow lets every request through, while counting as if it did not.
	Shadow bool
	// MaxHold, if set, bounds how long a request is held.
	MaxHold time.Duration
	// SlotGrace is the pauses between the tries of a request that lacks only a slot.
	SlotGrace []time.Duration
}

// A Limiter decides calls. It is safe for concurrent use.
type Limiter struct {
	opts Options
	// Denied counts the clients denied of late.
	Denied top.Recent

	places   places
	lines    lines
	waiting  waiters
	released chan struct{}

	logDenial, logShadow, logBan                   rate.Sometimes
	logUnmatched, logUnknown, logInvalid, logPanic rate.Sometimes
	logUnreported, logUnknownMeter, logUnnamed     rate.Sometimes
}

// New returns a limiter.
func New(opts Options) *Limiter {
	l := &Limiter{opts: opts, released: make(chan struct{})}
	for _, s := range []*rate.Sometimes{&l.logDenial, &l.logShadow, &l.logBan} {
		s.First = 10
		s.Interval = time.Second
	}
	for _, s := range []*rate.Sometimes{
		&l.logUnmatched, &l.logUnknown, &l.logInvalid, &l.logPanic, &l.logUnreported, &l.logUnknownMeter, &l.logUnnamed,
	} {
		s.First = 3
		s.Interval = 10 * time.Second
	}
	return l
}

// Decide fills in a, which may be reused, with the answer to call. An error
// that does not wrap ErrBadCall leaves the request to the gateway.
func (l *Limiter) Decide(
	ctx context.Context, config *descriptors.Config, store engine.Store, call *descriptors.Call, a *Answer,
) error {
	start := time.Now()
	a.reset()
	if config == nil {
		l.opts.Metrics.CountCall("", metrics.Failed)
		return ErrNoConfig
	}
	defer func() {
		if len(rules.AfterwardsOf(&a.Plan).Rules) > 0 && ctx.Err() != nil {
			a.freeSlots(ctx, store)
		}
	}()
	switch err := config.Plan(call, &a.Plan); {
	case errors.Is(err, descriptors.ErrValueTooLong):
		a.TooLong = true
		a.Over = true
		a.Allowed = l.opts.Shadow
	case err != nil:
		l.reportInvalid(err)
		return fmt.Errorf("%w: %w", ErrBadCall, err)
	case rules.OverriddenOf(&a.Plan).Block != nil:
		a.block(rules.OverriddenOf(&a.Plan).Block, rules.OverridesOf(call).Now())
		a.Allowed = l.opts.Shadow
	case mayHold(a.Checks):
		return l.decideAndHold(ctx, store, call, a, start)
	case len(a.Checks) > 0:
		if err := l.decide(ctx, store, a); err != nil {
			return err
		}
	}
	l.report(call, a, start)
	return nil
}

func (l *Limiter) decide(ctx context.Context, store engine.Store, a *Answer) error {
	if len(rules.AfterwardsOf(&a.Plan).Rules) > 0 && !l.opts.Shadow {
		store = slotWaiter{store, l}
	}
	l.watchLeasedQuotas(a)
	if err := a.Decide(ctx, store); err != nil {
		l.reportFailure(a, err)
		return err
	}
	a.Allowed = a.Allowed || l.opts.Shadow
	return nil
}

func (l *Limiter) decideAndHold(
	ctx context.Context, store engine.Store, call *descriptors.Call, a *Answer, start time.Time,
) error {
	var patience time.Duration
	if client := clientOf(call, a.Checks); l.places.take(client) {
		defer l.places.leave(client)
		patience = l.patience(ctx)
	}
	capDelays(a.Checks, patience)

	turns := &turnTaker{Store: store, limiter: l}
	if !l.opts.Shadow && patience > 0 {
		store = turns
	}
	if err := l.decide(ctx, store, a); err != nil {
		return err
	}
	l.report(call, a, start.Add(turns.waited))
	if !a.Over && !l.opts.Shadow {
		l.hold(ctx, a.delay())
	}
	return nil
}

// ReportPanic accounts for a panic that a front-end has recovered from.
func (l *Limiter) ReportPanic(cause any) {
	l.opts.Metrics.Panics.Inc()
	l.logPanic.Do(func() {
		l.opts.Log.Error("recovered from a panic; please report it", "panic", fmt.Sprint(cause),
			"stack", string(debug.Stack()))
	})
}
