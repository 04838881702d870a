package engine

import (
	"context"
	"errors"
	"iter"
	"runtime"
	"sync"
	"time"
)

// A counter is found by a digest, and is gone when its period ends. A ledger is what
// remains for billing: for each period, every client's total under its name.

// LedgerRetention is how long, at least, a period's totals are kept after it ends.
const LedgerRetention = 62 * day

// maxClientBytes bounds an Account's Client.
const maxClientBytes = 1024

// An Account is one client's place in a ledger. A quota's charges and refunds
// change its total in the same step as the counter. A reset does not, and nor
// does a Fallback. A period's total opens with what the counter then holds.
type Account struct {
	// Client may have up to 1,024 bytes.
	Ledger, Client string
	// IfOpen leaves out a client that has no total yet in this period.
	IfOpen bool
}

// A Total is what one client was charged in a period, less its refunds.
type Total struct {
	Client string
	// Limit is the quota's Count at the last charge.
	Used, Limit int64
}

var errLedgersFull = errors.New("engine: memory was full, so the ledger lacks some clients")

// ledgers are a Memory's. They have room for as many totals as it has for counters.
type ledgers struct {
	mu     sync.Mutex
	sheets map[sheetName]*sheet
	room   int
}

// A sheet is one period of a ledger.
type sheet struct {
	totals     map[string]Total
	expires    time.Time
	incomplete bool
}

type sheetName struct{ ledger, period string }

// postAll goes in the order in which the steps were settled.
func (l *ledgers) postAll(steps []step, d Decision) {
	for _, first := range [...]bool{true, false} {
		for i := range steps {
			if s := &steps[i]; s.check.Account != nil && s.moved != 0 && s.isUnconditional() == first {
				l.post(s, &d.Results[i], d.At)
			}
		}
	}
}

// post adds what a settled step did to its counter.
func (l *ledgers) post(s *step, r *Result, now time.Time) {
	account := s.check.Account
	limit := s.check.Limit
	end := limit.WindowEnd(now)
	name := sheetName{account.Ledger, limit.PeriodName(now)}

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sheets[name] == nil {
		l.dropExpiredLocked(now)
		l.sheets[name] = &sheet{totals: map[string]Total{}, expires: end.Add(LedgerRetention + zoneSpread)}
	}
	sheet := l.sheets[name]
	total, isOpen := sheet.totals[account.Client]
	switch {
	case isOpen:
	case account.IfOpen:
		return
	case l.room == 0:
		sheet.incomplete = true
		return
	default:
		l.room--
		total = Total{Client: account.Client, Limit: limit.Count}
		if s.periodEnd == end.UnixMicro() { // Otherwise it counts another time zone's period.
			total.Used = r.Used - s.moved
		}
	}
	total.Used = min(max(total.Used+s.moved, 0), MaxCount)
	if s.moved > 0 {
		total.Limit = limit.Count
	}
	sheet.totals[account.Client] = total
}

func (l *ledgers) dropExpiredLocked(now time.Time) {
	for name, sheet := range l.sheets {
		if !now.Before(sheet.expires) {
			l.room += len(sheet.totals)
			delete(l.sheets, name)
		}
	}
}

// Totals yields each total above zero that a ledger has for the period with that
// [Limit.PeriodName], in no order. An error is the last thing yielded.
func (m *Memory) Totals(_ context.Context, ledger, period string) iter.Seq2[Total, error] {
	return func(yield func(Total, error) bool) {
		totals, incomplete := m.ledgers.copyOf(sheetName{ledger, period}, m.now())
		for _, total := range totals {
			if !yield(total, nil) {
				return
			}
		}
		if incomplete {
			yield(Total{}, errLedgersFull)
		}
	}
}

func (l *ledgers) copyOf(name sheetName, now time.Time) (totals []Total, incomplete bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.dropExpiredLocked(now)
	sheet := l.sheets[name]
	if sheet == nil {
		return nil, false
	}
	totals = make([]Total, 0, len(sheet.totals))
	for _, total := range sheet.totals {
		if total.Used > 0 {
			totals = append(totals, total)
			if len(totals)%1024 == 0 { // Requests must not wait for a long copy.
				l.mu.Unlock()
				runtime.Gosched()
				l.mu.Lock()
			}
		}
	}
	return totals, sheet.incomplete
}
