package redisstore

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// controlledTTL is the least that a key lives, in seconds, on a test's clock,
// which Redis's expiry does not follow.
const controlledTTL = 3600

// A batch is the calls of one script run.
//
// Its argument is little-endian, with d a double, H two bytes and B one:
//
//	header  now (0: use TIME), validFrom, validUntil, minTTL  d d d d
//	        mayAppend, isPlain, number of specs               B B H
//	specs   algorithm                                         B
//	        count, target, window, cost, periodEnd            d d d d d
//	        charge, purpose, shadow, queues                   B B B B
//	        maxDelay, at, expires, holder                     d d d d
//	ops     index in KEYS, index of spec, last of its call    H H B
//
// An op has room if its counter has used at most target or, if it queues, will
// have within maxDelay. If any op has an account, there is a second argument: see postings.
//
// The reply is the script's time (d), then for each op whether it had room
// (B), used, reset and retry (d d d), and either the peak before and after, for
// a fixed window, or the delay and zero (d d). One more byte at the end has a
// bit for each kind of command that Redis refused, and that the script did without.
//
// Lua knows no time zones, so calendar periods are worked out here, for the
// time of Redis's last reply. If Redis's time is outside validFrom and
// validUntil, the script does nothing and replies with the time alone.
type batch struct {
	calls []*call
	load  load
	cmd   *redis.StringCmd
}

const (
	headerSize = 4*8 + 1 + 1 + 2
	opSize     = 2 + 2 + 1
	timeSize   = 8
	resultSize = 1 + 5*8
)

// The bits of a reply's last byte.
const (
	refusedAppend = 1 << iota
	refusedLedger
)

// fewSpecs is more than most batches have.
const fewSpecs = 8

// An encoder builds script commands. It keeps its buffers between batches.
type encoder struct {
	prefix string
	now    func() time.Time // nil: Redis's clock
	// redisTime is the time of Redis's last reply.
	redisTime time.Time
	// cannotAppend means that Redis has refused the commands that extend a log.
	cannotAppend bool
	// cannotPost means that it has refused those that keep a ledger.
	cannotPost bool

	keyIndex    map[engine.Key]uint16
	firstSpecs  []*spec
	laterSpecs  map[spec]uint16
	specs, ops  []byte
	postings    postings
	plainness   plainness
	validUntil  time.Time
	hasCalendar bool
}

func newEncoder(opts *Options) *encoder {
	return &encoder{
		prefix:     opts.KeyPrefix,
		now:        opts.now,
		keyIndex:   map[engine.Key]uint16{},
		laterSpecs: map[spec]uint16{},
	}
}

// command returns the script command for calls. With source, it carries the
// script itself, for a Redis that does not have it.
func (e *encoder) command(ctx context.Context, calls []*call, source bool) *redis.StringCmd {
	e.reset()
	count := 0
	for _, c := range calls {
		count += len(c.ops)
	}
	args := scriptArgs(count, source)
	keys := make([]byte, 0, count*(len(e.prefix)+36))
	for _, c := range calls {
		for i := range c.ops {
			o := &c.ops[i]
			key, seen := e.keyIndex[o.key]
			if !seen {
				start := len(keys)
				keys = appendKey(keys, e.prefix, o.tag, o.key)
				args = append(args, keys[start:])
				key = uint16(len(e.keyIndex) + 1)
				e.keyIndex[o.key] = key
			}
			e.plainness.add(c, o, key)
			e.ops = binary.LittleEndian.AppendUint16(e.ops, key)
			e.ops = binary.LittleEndian.AppendUint16(e.ops, e.indexOf(&o.spec))
			e.ops = append(e.ops, boolByte(i == len(c.ops)-1))
			if o.hasAccount() && !c.postsApart {
				e.postings.add(o, len(e.ops)/opSize, o.postedAt(e.redisTime))
			}
		}
	}
	for _, sheet := range e.postings.sheets {
		args = append(args, sheet.key(e.prefix))
	}
	args[2] = len(e.keyIndex) + len(e.postings.sheets)
	args = append(args, e.argument())
	if len(e.postings.sheets) > 0 {
		args = append(args, e.postings.argument(len(e.keyIndex)))
	}
	return redis.NewStringCmd(ctx, args...)
}

// probe returns a command that changes nothing, but fails unless Redis would
// run a batch on the given tags.
func (e *encoder) probe(ctx context.Context, source bool, tags ...uint8) *redis.StringCmd {
	e.reset()
	args := scriptArgs(len(tags), source)
	for _, tag := range tags {
		args = append(args, appendKey(nil, e.prefix, tag, engine.Key{}))
	}
	return redis.NewStringCmd(ctx, append(args, e.argument())...)
}

func (e *encoder) reset() {
	clear(e.keyIndex)
	e.firstSpecs = e.firstSpecs[:0]
	clear(e.laterSpecs)
	e.specs = e.specs[:0]
	e.ops = e.ops[:0]
	e.postings.reset()
	e.plainness.reset()
	e.hasCalendar = false
}

// scriptArgs returns a command up to its number of keys. go-redis takes []any.
func scriptArgs(keys int, source bool) []any {
	args := make([]any, 0, keys+4)
	if source {
		return append(args, "eval", scriptSource, keys)
	}
	return append(args, "evalsha", scriptSHA, keys)
}

func (e *encoder) indexOf(s *spec) uint16 {
	for i, first := range e.firstSpecs { // Comparing is quicker than hashing.
		if *first == *s {
			return uint16(i + 1)
		}
	}
	if index, seen := e.laterSpecs[*s]; seen {
		return index
	}
	var periodEnd int64
	if s.limit.Period != engine.NoPeriod {
		end := s.limit.WindowEnd(e.redisTime)
		periodEnd = end.UnixMicro()
		if !e.hasCalendar || end.Before(e.validUntil) {
			e.validUntil = end
			e.hasCalendar = true
		}
	}
	limit := &s.limit
	traits := algorithm.Of(limit.Algorithm)
	target := cmp.Or(s.ceiling, limit.Capacity()) - traits.Need(limit.Count, s.cost)
	queues := traits.Queues(limit.Count, s.cost)
	e.specs = append(e.specs, byte(limit.Algorithm))
	e.specs = appendDoubles(e.specs, limit.Count, target, limit.Length().Microseconds(), s.cost, periodEnd)
	e.specs = append(e.specs, byte(s.charge), byte(s.purpose), boolByte(s.shadow), boolByte(queues))
	e.specs = appendDoubles(e.specs, limit.MaxDelay.Microseconds(), s.at, s.expires, s.holder)
	if len(e.firstSpecs) < fewSpecs {
		e.firstSpecs = append(e.firstSpecs, s)
	} else {
		e.laterSpecs[*s] = e.specCount() + 1
	}
	return e.specCount()
}

func (e *encoder) specCount() uint16 { return uint16(len(e.firstSpecs) + len(e.laterSpecs)) }

func (e *encoder) argument() []byte {
	var now, validFrom, validUntil, ttl int64 = 0, 0, math.MaxInt64, 0
	if e.now != nil {
		now = e.now().UnixMicro()
		ttl = controlledTTL
	}
	if e.hasCalendar {
		validFrom = e.redisTime.UnixMicro()
		validUntil = e.validUntil.UnixMicro()
	}
	b := appendDoubles(make([]byte, 0, headerSize+len(e.specs)+len(e.ops)), now, validFrom, validUntil, ttl)
	b = append(b, boolByte(!e.cannotAppend), boolByte(e.plainness.holds()))
	b = binary.LittleEndian.AppendUint16(b, e.specCount())
	return append(append(b, e.specs...), e.ops...)
}

// decode fills in the results of calls from a script's reply. It reports
// false if the script did nothing and the calls must be encoded again.
func (e *encoder) decode(reply []byte, calls []*call) (ran bool, err error) {
	want := timeSize
	for _, c := range calls {
		want += len(c.ops) * resultSize
	}
	if len(reply) == want+1 {
		e.cannotAppend = e.cannotAppend || reply[want]&refusedAppend != 0
		e.cannotPost = reply[want]&refusedLedger != 0
		reply = reply[:want]
	}
	if len(reply) != want && len(reply) != timeSize {
		return false, fmt.Errorf("script replied with %d bytes, expected %d", len(reply), want)
	}
	e.redisTime = time.UnixMicro(double(reply, 0))
	if len(reply) != want {
		return false, nil
	}
	reply = reply[timeSize:]
	for _, c := range calls {
		c.at = e.redisTime
		for i := range c.ops {
			limit := &c.ops[i].limit
			fields := reply[1:resultSize]
			r := engine.Result{
				Allowed:    reply[0] == 1,
				Limit:      limit.Capacity(),
				Used:       double(fields, 0),
				Reset:      time.Duration(double(fields, 1)) * time.Microsecond,
				RetryAfter: time.Duration(double(fields, 2)) * time.Microsecond,
			}
			if algorithm.Of(limit.Algorithm).Aligned {
				r.PeakBefore, r.Peak = double(fields, 3), double(fields, 4)
			} else {
				r.Delay = time.Duration(double(fields, 3)) * time.Microsecond
			}
			if c.ops[i].purpose == forRequestIfRoom && !r.Allowed {
				r.Used++ // As if it had been counted.
			}
			c.results = append(c.results, r)
			reply = reply[resultSize:]
		}
	}
	return true, nil
}

func appendDoubles(b []byte, values ...int64) []byte {
	for _, v := range values {
		b = binary.LittleEndian.AppendUint64(b, math.Float64bits(float64(v)))
	}
	return b
}

func double(b []byte, index int) int64 {
	return int64(math.Float64frombits(binary.LittleEndian.Uint64(b[8*index:])))
}

func boolByte(b bool) byte {
	if b {
		return 1
	}
	return 0
}
