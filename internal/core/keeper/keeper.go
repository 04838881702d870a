// Package keeper holds a process's copy of the overrides, and keeps it in step with Redis.
//
// Requests read only the copy. Redis has the overrides in pages, each named by a
// digest of its text, and a head that lists the pages. A change writes its new pages
// and then swaps the head, unless another change came first. So it is whole or not
// at all, however large, and other processes read only the pages that it touched.
package keeper

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/core/redislink"
)

const (
	pollInterval = 500 * time.Millisecond
	// refusedInterval spares the ACL log of a site that has no use for overrides.
	refusedInterval = 10 * time.Second
	// maxLogged bounds the lines for changes that another process made, and has logged.
	maxLogged = 100
)

// ErrUnavailable is wrapped by the errors that are neither the caller's fault nor the link's.
var ErrUnavailable = errors.New("overrides unavailable")

var (
	errNotRead = fmt.Errorf("%w: not read from Redis yet", ErrUnavailable)
	errBusy    = fmt.Errorf("%w: still waiting for Redis", ErrUnavailable)
	// errOvertaken means that another process changed the overrides first.
	errOvertaken = fmt.Errorf("%w: other processes keep changing them; try again", ErrUnavailable)
	errDamaged   = fmt.Errorf("%w: the key %s* in Redis is damaged", ErrUnavailable, keyFormat)
)

// Options configure a Keeper. Log is required.
type Options struct {
	// Link is nil for overrides that live only in this process.
	Link redislink.Link
	Log  *slog.Logger
	// Now, if set, replaces Redis's clock. The keeper then reads Redis only when told to Sync.
	Now func() time.Time
}

// A Keeper is safe for concurrent use.
type Keeper struct {
	opts    Options
	current atomic.Pointer[override.Set]
	// skew is how far Redis's clock is ahead.
	skew    atomic.Int64
	failure atomic.Pointer[error]
	hasRead atomic.Bool
	tried   chan struct{} // closed after the first attempt to read
	stop    context.CancelFunc

	// turn is held to use the link and these. Unlike a mutex, the wait for it can be given up.
	turn chan struct{}
	// stored is what Redis last had. It includes what has since expired.
	stored edition
	// spare has, by name, the pages of a reading that was cut short.
	spare map[string]*override.Page
	// complaint is the last one logged since a success.
	complaint string
}

// Open does not wait for Redis.
func Open(opts Options) *Keeper {
	k := &Keeper{opts: opts, tried: make(chan struct{}), turn: make(chan struct{}, 1)}
	k.spare = map[string]*override.Page{}
	k.stored.set = override.NewSet(override.Pages{}, k.Now)
	k.current.Store(k.stored.set)
	if k.IsDurable() {
		k.failure.Store(&errNotRead)
	}
	ctx, stop := context.WithCancel(context.Background())
	k.stop = stop
	go k.follow(ctx)
	return k
}

// Close does not wait for Redis either.
func (k *Keeper) Close() { k.stop() }

func (k *Keeper) follow(ctx context.Context) {
	err := k.Sync(ctx)
	close(k.tried)
	for ctx.Err() == nil {
		wait := pollInterval
		if errors.Is(err, redislink.ErrNotPermitted) {
			wait = refusedInterval
		}
		select {
		case <-time.After(wait):
			if k.opts.Now == nil {
				err = k.Sync(ctx)
			}
		case <-ctx.Done():
		}
	}
	if k.IsDurable() {
		k.turn <- struct{}{}
		k.opts.Link.Close()
		<-k.turn
	}
}

// Current returns the overrides in force. A nil keeper has none.
func (k *Keeper) Current() *override.Set {
	if k == nil {
		return nil
	}
	return k.current.Load()
}

// IsDurable reports whether the overrides will outlast the process.
func (k *Keeper) IsDurable() bool { return k.opts.Link != nil }

// Now is the time on Redis's clock, by which overrides expire.
func (k *Keeper) Now() time.Time {
	if k.opts.Now != nil {
		return k.opts.Now()
	}
	return time.Now().Add(time.Duration(k.skew.Load()))
}

// Err returns why the copy may be out of date.
func (k *Keeper) Err() error {
	if failure := k.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// HasRead reports whether Redis has ever been read.
func (k *Keeper) HasRead() bool { return k.hasRead.Load() }

// AwaitFirstRead returns once that has succeeded or failed, or ctx is done.
func (k *Keeper) AwaitFirstRead(ctx context.Context) {
	select {
	case <-k.tried:
	case <-ctx.Done():
	}
}

// Sync brings the copy up to date.
func (k *Keeper) Sync(ctx context.Context) error {
	return k.inTurn(ctx, func() error { return k.syncInTurn(ctx) })
}

// Update makes the changes that edit asks for, all or none, and returns them. It calls
// edit with the newest overrides, and again if another process changes those meanwhile.
func (k *Keeper) Update(
	ctx context.Context, edit func(*override.Set) []override.Change,
) (changes []override.Change, err error) {
	err = k.inTurn(ctx, func() error {
		return untilSettled(ctx, func() error {
			if err := k.syncInTurn(ctx); err != nil {
				return err
			}
			current := k.Current()
			if changes = edit(current); len(changes) == 0 {
				return nil
			}
			return k.store(ctx, k.stored, current.With(changes))
		})
	})
	if err != nil {
		return nil, err
	}
	k.logChanges(changes, "here")
	return changes, nil
}

func (k *Keeper) inTurn(ctx context.Context, work func() error) error {
	select {
	case k.turn <- struct{}{}:
		defer func() { <-k.turn }()
		return work()
	case <-ctx.Done():
		return errBusy
	}
}

func (k *Keeper) syncInTurn(ctx context.Context) (err error) {
	defer func() { k.current.Store(k.Current().Pruned()) }()
	if !k.IsDurable() {
		return nil
	}
	switch err = untilSettled(ctx, func() error { return k.catchUp(ctx) }); {
	case err == nil:
		k.failure.Store(nil)
		k.complaint = ""
		k.hasRead.Store(true)
	case ctx.Err() == nil:
		k.failure.Store(&err)
		k.complain(err)
	}
	return err
}

// complain leaves an outage to the store's own log, unless there is no copy to go on with.
func (k *Keeper) complain(err error) {
	var complaint string
	switch {
	case errors.Is(err, redislink.ErrNotPermitted):
		complaint = "overrides cannot be read; to use them, give the Redis user " + neededCommands
	case errors.Is(err, errDamaged):
		complaint = "overrides cannot be read or changed until the key is deleted; those in memory stay in force"
	case !k.HasRead():
		complaint = "no override is in force until Redis answers"
	}
	if complaint != "" && complaint != k.complaint {
		k.complaint = complaint
		k.opts.Log.Warn(complaint, "error", err)
	}
}

func (k *Keeper) adopt(e edition) {
	k.stored = e
	k.current.Store(e.set.Pruned())
}

func (k *Keeper) logChanges(changes []override.Change, madeWhere string) {
	for _, c := range changes {
		message := "override set"
		if c.After == nil {
			message = "override removed"
		}
		o := c.Subject()
		attrs := []slog.Attr{
			slog.String("domain", o.Domain),
			slog.String("client", display.Clip(o.Client.String())),
			slog.String("effect", o.String()),
		}
		if c.After != nil && c.Before != nil {
			attrs = append(attrs, slog.String("was", c.Before.String()))
		}
		if !o.Expires.IsZero() {
			attrs = append(attrs, slog.Time("expires", o.Expires))
		}
		attrs = append(attrs, slog.String("reason", o.Reason), slog.String("made", madeWhere))
		k.opts.Log.LogAttrs(context.Background(), slog.LevelInfo, message, attrs...)
	}
}
