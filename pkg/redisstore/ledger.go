package redisstore

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"time"

	"github.com/weir-limiter/weir/internal/core/redislink"
	"github.com/weir-limiter/weir/pkg/engine"
)

// ledgerFormat follows the prefix in a ledger's keys. Its number is the version of those and of their values.
const ledgerFormat = "weir:report:1:"

// ledgerCommands are what keeping and reading ledgers need, beyond neededCommands.
const ledgerCommands = "+hget +hset +expire +hscan +hlen"

// A sheet is the hash for one period of a ledger, and the clients of one tag. It
// shares a slot with their counters, so one script changes both.
type sheet struct {
	ledger, period string
	tag            uint8
}

func (s sheet) key(prefix string) string {
	return prefix + ledgerFormat + "{" + tags[s.tag] + "}" + s.ledger + ":" + s.period
}

// A periodNow is a quota's period, as of one batch.
type periodNow struct {
	limit engine.Limit
	at    time.Time
	name  string
	left  time.Duration
}

func periodAt(limit engine.Limit, now time.Time) periodNow {
	return periodNow{limit: limit, at: now, name: limit.PeriodName(now), left: limit.WindowEnd(now).Sub(now)}
}

// ttl is in seconds. It allows for a tier in a later time zone, and keeps Redis from
// freeing all the sheets of a period at once.
func (p periodNow) ttl(tag uint8) int64 {
	const zoneSpread = 26 * time.Hour
	return int64((p.left + engine.LedgerRetention + zoneSpread + time.Duration(tag+1)*time.Minute) / time.Second)
}

// postings are the accounts of one batch. Their sheets follow the counters in KEYS. The
// argument is the number of counters (H), and then for each account:
//
//	number of its op, number of its sheet, ifOpen   H H B
//	ttl, ended by a zero byte; client               s H bytes
type postings struct {
	sheets   []sheet
	periods  []periodNow
	accounts []byte
}

// postedAt returns a time in the period whose total o changes. A lease's may be over by now.
func (o op) postedAt(now time.Time) time.Time {
	if o.purpose == forSpending {
		return time.UnixMicro(o.at)
	}
	return now
}

func (p *postings) reset() {
	p.sheets = p.sheets[:0]
	p.periods = p.periods[:0]
	p.accounts = p.accounts[:0]
}

func (p *postings) add(o *op, number int, now time.Time) {
	at := slices.IndexFunc(p.periods, func(known periodNow) bool {
		return known.limit.Period == o.limit.Period && known.limit.Location == o.limit.Location && known.at.Equal(now)
	})
	if at < 0 {
		at = len(p.periods)
		p.periods = append(p.periods, periodAt(o.limit, now))
	}
	period := p.periods[at]
	own := sheet{tag: o.tag, ledger: o.account.Ledger, period: period.name}
	index := slices.Index(p.sheets, own)
	if index < 0 {
		index = len(p.sheets)
		p.sheets = append(p.sheets, own)
	}
	b := binary.LittleEndian.AppendUint16(p.accounts, uint16(number))
	b = binary.LittleEndian.AppendUint16(b, uint16(index+1))
	b = append(b, boolByte(o.account.IfOpen))
	b = append(strconv.AppendInt(b, period.ttl(o.tag), 10), 0)
	b = binary.LittleEndian.AppendUint16(b, uint16(len(o.account.Client)))
	b = append(b, o.account.Client...)
	p.accounts = b
}

func (p *postings) argument(counters int) []byte {
	return append(binary.LittleEndian.AppendUint16(nil, uint16(counters)), p.accounts...)
}

func (s *Store) warnOfLedgerRefusal() {
	s.logLedgerRefusal.Do(func() {
		s.opts.Logger.Error(
			"Redis refuses to keep usage reports, so they are incomplete; give the user " + ledgerCommands)
	})
}

// While a slot is being moved, a counter and its sheet can be on different nodes. The
// counter is then charged alone, and the amount is posted afterwards, as a stray.
type stray struct {
	op
	at time.Time
}

const maxStrays = 1024

// postApart queues the postings that some decided calls went without.
func (s *Store) postApart(calls []*call) {
	for _, c := range calls {
		if !c.postsApart {
			continue
		}
		for i, o := range c.ops {
			if !o.hasAccount() || !c.applied(i) {
				continue
			}
			select {
			case s.strays <- stray{op: o, at: o.postedAt(c.at)}:
			default:
				s.warnOfLostStray(errQueueFull)
			}
		}
	}
}

// applied reports whether the script charged or refunded one of a decided call's ops.
func (c *call) applied(i int) bool {
	o, r := c.ops[i], c.results[i]
	if o.charge == chargeIfOvershot {
		return r.Used > r.Limit
	}
	return o.isUnconditional() || o.isConditional() && c.allowed() && (r.Allowed || o.charge == engine.ChargeIfAllowed)
}

// postStrays sends them one at a time, so that no refund passes its charge.
func (s *Store) postStrays() {
	link := s.newLink()
	defer link.Close()
	for {
		select {
		case p := <-s.strays:
			period := periodAt(p.limit, p.at)
			key := sheet{tag: p.tag, ledger: p.account.Ledger, period: period.name}.key(s.opts.KeyPrefix)
			permitted, err := link.run(context.Background(), postScript, p.tag, key,
				period.ttl(p.tag), p.account.Client, p.account.IfOpen, p.cost, p.limit.Count, p.purpose == forSpending,
			).Bool()
			if err != nil {
				s.warnOfLostStray(err)
			} else if !permitted {
				s.warnOfLedgerRefusal()
			}
		case <-s.closed:
			return
		}
	}
}

func (s *Store) warnOfLostStray(cause error) {
	s.logStray.Do(func() {
		s.opts.Logger.Error("a charge made while its slot was moving is missing from its usage report (sampled)",
			"error", cause)
	})
}

// Totals is like [engine.Memory.Totals]. It reads about a hundred at a time, on a
// connection of its own, and holds the names of a 64th of the clients.
func (s *Store) Totals(ctx context.Context, ledger, period string) iter.Seq2[engine.Total, error] {
	return func(yield func(engine.Total, error) bool) {
		link := s.newLink()
		defer link.Close()
		for tag := range uint8(tagCount) {
			totals, err := link.readSheet(ctx, sheet{ledger: ledger, period: period, tag: tag})
			if errors.Is(err, redislink.ErrNotPermitted) {
				err = fmt.Errorf("%w; for usage reports the user needs %s", err, ledgerCommands)
			}
			if err != nil {
				yield(engine.Total{}, err)
				return
			}
			for _, total := range totals {
				if total.Used > 0 && !yield(total, nil) {
					return
				}
			}
		}
	}
}

// readSheet returns totals by client, since a scan may repeat some. It skips some
// only if the hash changes nodes on the way, and then there are too few.
func (l *link) readSheet(ctx context.Context, s sheet) (map[string]engine.Total, error) {
	const maxScans, done = 3, "0"
	key := s.key(l.store.opts.KeyPrefix)
	totals := map[string]engine.Total{}
	expected := -1
	for cursor, scans := done, 0; scans < maxScans; {
		reply, err := l.run(ctx, totalsScript, s.tag, key, cursor).StringSlice()
		if err != nil {
			return nil, err
		}
		if expected < 0 {
			expected, _ = strconv.Atoi(reply[1]) // The script wrote it.
		}
		for field := range slices.Chunk(reply[2:], 2) {
			totals[field[0]] = decodeTotal(field[0], field[1])
		}
		if cursor = reply[0]; cursor != done {
			continue
		}
		if len(totals) >= expected {
			return totals, nil
		}
		scans++
	}
	return nil, fmt.Errorf("%w: totals went missing while they were read", ErrUnavailable)
}

// decodeTotal takes a value of the wrong size for nothing used.
func decodeTotal(client, value string) engine.Total {
	const size = 7
	if len(value) != 2*size && len(value) != 3*size {
		return engine.Total{}
	}
	number := func(text string) int64 { return int64(binary.LittleEndian.Uint64([]byte(text + "\x00"))) }
	return engine.Total{Client: client, Used: number(value[:size]), Limit: number(value[size : 2*size])}
}
