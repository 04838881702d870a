package keeper

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"github.com/weir-limiter/weir/internal/config/override"
)

// untilSettled repeats an attempt while it is overtaken.
func untilSettled(ctx context.Context, attempt func() error) error {
	const maxAttempts, longestPause = 200, 20 * time.Millisecond
	for range maxAttempts {
		if err := attempt(); !errors.Is(err, errOvertaken) {
			return err
		}
		select {
		case <-time.After(mathrand.N(longestPause)):
		case <-ctx.Done():
			return errOvertaken
		}
	}
	return errOvertaken
}

// An edition is the overrides as Redis has them at one time.
type edition struct {
	head
	// version is a digest of the head. It is empty if Redis has none.
	version string
	set     *override.Set
}

// catchUp takes Redis's edition, or gives Redis what it has lost.
func (k *Keeper) catchUp(ctx context.Context) error {
	own := k.stored
	theirs, err := k.readHead(ctx, own.version)
	switch {
	case err != nil || theirs.version == own.version:
		return err
	case theirs.version == "" || theirs.Origin == own.Origin && theirs.At < own.At:
		if err := k.write(ctx, theirs.version, &own); err != nil {
			return err
		}
		k.adopt(own)
		k.opts.Log.Warn("Redis had lost overrides, so this process has put its copy back",
			"overrides", k.Current().Len())
		return nil
	}

	if theirs.set, err = k.readPages(ctx, theirs); err != nil {
		return err
	}
	if own.version != "" && theirs.Origin != own.Origin {
		return k.merge(ctx, theirs)
	}
	k.adopt(theirs)
	if !k.HasRead() {
		k.opts.Log.Info("overrides loaded", "overrides", k.Current().Len())
		return nil
	}
	changes := theirs.set.ChangesFrom(own.set)
	k.logChanges(changes[:min(len(changes), maxLogged)], "elsewhere")
	if len(changes) > maxLogged {
		k.opts.Log.Info("more overrides changed", "changes", len(changes)-maxLogged, "made", "elsewhere")
	}
	return nil
}

// merge is for an edition that began on an empty Redis, before any copy was put back.
func (k *Keeper) merge(ctx context.Context, theirs edition) error {
	var lost []override.Change
	for o := range k.stored.set.All {
		if theirs.set.At(o.Slot()) == nil {
			lost = append(lost, override.Change{After: o})
		}
	}
	if len(lost) == 0 {
		k.adopt(theirs)
		return nil
	}
	if err := k.store(ctx, theirs, theirs.set.With(lost)); err != nil {
		return err
	}
	k.opts.Log.Warn("Redis had lost overrides, so this process has added its own to the new ones",
		"overrides", len(lost))
	return nil
}

// store makes set the edition that follows base.
func (k *Keeper) store(ctx context.Context, base edition, set *override.Set) error {
	next := edition{head: base.head, set: set}
	if k.IsDurable() {
		next.Origin = cmp.Or(base.Origin, rand.Text())
		next.At = max(k.Now().UnixMicro(), base.At+1)
		before := base.set.Pages()
		for number, page := range set.Pages() {
			if page != before[number] {
				next.Pages[number] = nameOf(encodePage(page))
			}
		}
		if err := k.write(ctx, base.version, &next); err != nil {
			return err
		}
	}
	k.adopt(next)
	return nil
}

// write puts e in place of the version that Redis has, with whichever pages Redis lacks.
func (k *Keeper) write(ctx context.Context, replaced string, e *edition) error {
	// Pages that wait for their head can be swept away, but only once a minute.
	const maxRounds = 4
	for range maxRounds {
		missing, err := k.swapHead(ctx, replaced, e)
		if err != nil || len(missing) == 0 {
			return err
		}
		if err := k.writePages(ctx, e, missing); err != nil {
			return err
		}
	}
	return errOvertaken
}

// readPages fetches those that the copy lacks. If a page is replaced meanwhile, the
// ones that it did get are kept for the next attempt.
func (k *Keeper) readPages(ctx context.Context, e edition) (*override.Set, error) {
	pages := k.stored.set.Pages()
	var wanted []int
	for number, name := range e.Pages {
		if page, isSpare := k.spare[name]; isSpare || name == "" {
			pages[number] = page
		} else if name != k.stored.Pages[number] {
			wanted = append(wanted, number)
		}
	}
	var gone string
	decoder := newDecoder()
	for numbers := range slices.Chunk(wanted, pagesAtOnce) {
		texts, err := k.fetch(ctx, e, numbers)
		if err != nil {
			return nil, err
		}
		for i, number := range numbers {
			if nameOf(texts[i]) != e.Pages[number] {
				gone = e.Pages[number]
				continue
			}
			if pages[number], err = decoder.page(number, texts[i]); err != nil {
				return nil, fmt.Errorf("%w: page %s: %w", errDamaged, e.Pages[number], err)
			}
			k.spare[e.Pages[number]] = pages[number]
		}
	}
	if gone == "" {
		clear(k.spare)
		return override.NewSet(pages, k.Now), nil
	}
	switch latest, err := k.readHead(ctx, e.version); {
	case err != nil:
		return nil, err
	case latest.version == e.version:
		return nil, fmt.Errorf("%w: page %s is missing or changed", errDamaged, gone)
	}
	return nil, errOvertaken
}
