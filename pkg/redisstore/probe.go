package redisstore

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
)

// A coverage is how many of a shard's tags a probe tries.
type coverage int

const (
	oneTag   coverage = 1
	everyTag coverage = tagCount
)

// probe changes nothing, but fails if a batch would.
func (sh *shard) probe(cover coverage) error {
	ctx := context.Background()
	endpoint := &sh.store.endpoint
	info, err := endpoint.readInfo(ctx, sh.client)
	if err != nil {
		if wrong := endpoint.diagnoseSentinels(ctx); wrong != nil {
			return wrong
		}
		return err
	}
	if err := endpoint.checkMode(sh.addr, info); err != nil {
		return err
	}
	if info.proxy {
		sh.store.sharded.Store(true)
	}
	sh.mu.Lock()
	sh.evictionPolicy = info.evictionPolicy
	sh.mu.Unlock()

	tags := sh.store.routes.tagsOf(sh)
	if len(tags) == 0 {
		return nil // It is only importing a slot.
	}
	tags = tags[:min(len(tags), int(cover))]
	err = sh.probeScript(ctx, tags, cover)
	if redis.HasErrorPrefix(err, "CROSSSLOT") && !sh.store.sharded.Swap(true) {
		err = sh.probeScript(ctx, tags, cover)
	}
	return err
}

// probeScript runs the script as batches do: by its hash, on the tags together or, if the
// keys are sharded, on each by itself. Its source is long, so only a full probe sends that too.
func (sh *shard) probeScript(ctx context.Context, tags []uint8, cover coverage) error {
	var cmds []*redis.StringCmd
	if cover == everyTag {
		cmds = append(cmds, sh.encoder.probe(ctx, true, tags[0]))
	}
	if sh.store.sharded.Load() {
		for _, tag := range tags {
			cmds = append(cmds, sh.encoder.probe(ctx, false, tag))
		}
	} else {
		cmds = append(cmds, sh.encoder.probe(ctx, false, tags...))
	}
	pipe := sh.client.Pipeline()
	for _, cmd := range cmds {
		_ = pipe.Process(ctx, cmd) // It only queues.
	}
	_, err := pipe.Exec(ctx)
	for _, cmd := range cmds {
		markUnanswered(cmd, err)
	}
	for _, cmd := range cmds {
		switch err := cmd.Err(); {
		case err == nil:
			if _, err := sh.encoder.decode([]byte(cmd.Val()), nil); err != nil {
				return err
			}
		case redis.HasErrorPrefix(err, "NOSCRIPT") && cover == oneTag:
			return sh.probeScript(ctx, tags, everyTag)
		case redis.HasErrorPrefix(err, "NOSCRIPT"): // A batch would send the source.
		case isRedirection(err) && sh.store.endpoint.mode == modeCluster: // A batch would follow it.
		default:
			return err
		}
	}
	return nil
}

// neededCommands are those without which no batch runs.
const neededCommands = "+eval +evalsha +mget +set +time"

// Inside a script, Redis words a lack of permission in several ways.
var notPermitted = regexp.MustCompile(`NOPERM|ACL failure|user executing the script can't`)

// explain returns the error that best tells an operator why err happened.
func (sh *shard) explain(err error) error {
	endpoint := &sh.store.endpoint
	switch {
	case endpoint.mode == modeSingle && isRedirection(err):
		return wrongMode(sh.addr, modeSingle, modeCluster)
	case notPermitted.MatchString(err.Error()):
		keys := sh.store.opts.KeyPrefix + "weir:*"
		return fmt.Errorf("%w; the user needs ~%s %s", err, keys, neededCommands)
	}
	return err
}

// explainConnecting is explain for the first exchange on a connection.
func (sh *shard) explainConnecting(err error) error {
	endpoint := &sh.store.endpoint
	hungUp := errors.Is(err, io.EOF) || errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET)
	if hungUp && endpoint.mode != modeSentinel {
		if refused := endpoint.readRefusal(sh.addr); refused != "" {
			return refused
		}
	}
	return sh.explain(err)
}

// A refusal is what a server says as it turns a connection away.
type refusal string

func (r refusal) Error() string { return string(r) }

// RedisError marks it as a redis.Error.
func (refusal) RedisError() {}

// readRefusal connects and only listens. A Redis that is in protected mode, or
// has too many clients, says so and hangs up. A client that writes first may see
// only the hanging up.
func (e *endpoint) readRefusal(addr string) refusal {
	ctx, cancel := context.WithTimeout(context.Background(), minDialTimeout)
	defer cancel()
	conn, err := e.dial(ctx, e.network, addr)
	if err != nil {
		return ""
	}
	defer conn.Close()
	if conn.SetReadDeadline(time.Now().Add(e.timeout)) != nil {
		return ""
	}
	const maxBytes = 2048
	line, _ := bufio.NewReader(io.LimitReader(conn, maxBytes)).ReadString('\n')
	if message, isError := strings.CutPrefix(strings.TrimSpace(line), "-"); isError {
		return refusal(message)
	}
	return ""
}

// needsOperator reports whether err is Redis's own answer, and one that waiting
// will not change.
func needsOperator(err error) bool {
	var answer redis.Error
	if errors.As(err, &answer) {
		return !redis.IsLoadingError(answer) && !redis.IsClusterDownError(answer) && !redis.IsReadOnlyError(answer)
	}
	return errors.Is(err, ErrWrongMode)
}
