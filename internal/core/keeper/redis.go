package keeper

import (
	"context"
	_ "embed" // For the script.
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/weir-limiter/weir/internal/core/redislink"
)

// keyFormat is the name of the hash. Its number is the version of all that the hash holds.
const keyFormat = "weir:overrides:1:"

// neededCommands are beyond those that counters need.
const neededCommands = "+hget +hset +hdel +hkeys"

// pagesAtOnce keeps a script short: 100,000 overrides make pages of about 50 KB.
const pagesAtOnce = 4

//go:embed overrides.lua
var scriptSource string

var script = redis.NewScript(scriptSource)

// run takes a verb of the script and its arguments.
func (k *Keeper) run(ctx context.Context, words ...string) ([]string, error) {
	args := make([]any, len(words))
	for i, word := range words {
		args[i] = word
	}
	reply, err := k.opts.Link.Run(ctx, script, keyFormat, args...).StringSlice()
	switch {
	case errors.Is(err, redislink.ErrNotPermitted):
		err = fmt.Errorf("%w; for overrides the user needs %s", err, neededCommands)
	case err != nil && strings.Contains(err.Error(), "WRONGTYPE"):
		err = fmt.Errorf("%w: %w", errDamaged, err)
	}
	return reply, err
}

// readHead returns an edition with no set, and with no head either if its version is the one known.
func (k *Keeper) readHead(ctx context.Context, known string) (edition, error) {
	reply, err := k.run(ctx, "head", known)
	if err != nil {
		return edition{}, err
	}
	seconds, _ := strconv.ParseInt(reply[0], 10, 64) // Redis wrote both.
	micros, _ := strconv.ParseInt(reply[1], 10, 64)
	k.skew.Store(int64(time.Until(time.Unix(seconds, 1000*micros))))
	e := edition{version: reply[2]}
	if e.version != "" && e.version != known {
		if err := json.Unmarshal([]byte(reply[3]), &e.head); err != nil {
			return edition{}, fmt.Errorf("%w: head: %w", errDamaged, err)
		}
	}
	return e, nil
}

func (k *Keeper) fetch(ctx context.Context, e edition, numbers []int) (texts []string, err error) {
	words := []string{"read"}
	for _, number := range numbers {
		words = append(words, e.Pages[number])
	}
	return k.run(ctx, words...)
}

// writePages corrects e's names, should another release have spelt a page differently.
func (k *Keeper) writePages(ctx context.Context, e *edition, names []string) error {
	pages := e.set.Pages()
	for some := range slices.Chunk(names, pagesAtOnce) {
		words := []string{"write"}
		for _, name := range some {
			number := slices.Index(e.Pages[:], name)
			text := encodePage(pages[number])
			e.Pages[number] = nameOf(text)
			words = append(words, e.Pages[number], text)
		}
		if _, err := k.run(ctx, words...); err != nil {
			return err
		}
	}
	return nil
}

// swapHead sets e's version. It has changed nothing if it returns the names of missing pages.
func (k *Keeper) swapHead(ctx context.Context, replaced string, e *edition) (missing []string, err error) {
	text, _ := json.Marshal(e.head) // It has only text and a number.
	e.version = digestOf(string(text))
	missing, err = k.run(ctx, "swap", replaced, e.version, string(text))
	if slices.Equal(missing, []string{"overtaken"}) {
		return nil, errOvertaken
	}
	return missing, err
}
