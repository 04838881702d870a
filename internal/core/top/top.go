// Package top finds the most denied clients in bounded memory.
package top

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/weir-limiter/weir/internal/base/display"
)

// A Client is a subject that one rule denied.
type Client struct {
	Domain string `json:"domain"`
	Rule   string `json:"rule"`
	Client string `json:"client"`
}

// An Entry is a client and its denials.
type Entry struct {
	Client
	Denied int64 `json:"denied"`
}

// A Sketch counts by the Misra-Gries method. Counts are exact until it has seen
// more clients than its size. After that each is too low by at most the total
// divided by the size, so a client with more denials than that is always listed.
// It is not safe for concurrent use.
type Sketch struct {
	size   int
	counts map[Client]*int64
}

// NewSketch returns a sketch that holds up to size clients.
func NewSketch(size int) *Sketch { return &Sketch{size: size, counts: map[Client]*int64{}} }

// Add counts one denial of a check's subject.
func (s *Sketch) Add(domain, rule, subject string) {
	// A subject that is fit to show is its own key, and nearly all are.
	key := Client{domain, rule, subject}
	count := s.counts[key]
	if count == nil {
		key.Client = display.Client(subject)
		count = s.counts[key]
	}
	switch {
	case count != nil:
		*count++
	case len(s.counts) < s.size:
		s.counts[key] = new(int64(1))
	default:
		maps.DeleteFunc(s.counts, func(_ Client, count *int64) bool { *count--; return *count == 0 })
	}
}

// Top returns the n clients with the highest sum of counts in the sketches.
func Top(n int, sketches ...*Sketch) []Entry {
	sums := map[Client]int64{}
	for _, s := range sketches {
		for client, count := range s.counts {
			sums[client] += *count
		}
	}
	entries := make([]Entry, 0, len(sums))
	for client, sum := range sums {
		entries = append(entries, Entry{client, sum})
	}
	slices.SortFunc(entries, func(a, b Entry) int {
		return cmp.Or(cmp.Compare(b.Denied, a.Denied), cmp.Compare(a.Client.Client, b.Client.Client),
			cmp.Compare(a.Rule, b.Rule))
	})
	return entries[:min(n, len(entries))]
}

const (
	recentSize = 1024
	recentSpan = 5 * time.Minute
)

// Recent counts the last five to ten minutes. The zero value is ready, and
// safe for concurrent use.
type Recent struct {
	mu                sync.Mutex
	current, previous *Sketch
	since             time.Time
}

// Add counts one denial at now.
func (r *Recent) Add(now time.Time, domain, rule, subject string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.rotateLocked(now)
	r.current.Add(domain, rule, subject)
}

// Top returns the n most denied clients at now.
func (r *Recent) Top(now time.Time, n int) []Entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.rotateLocked(now)
	return Top(n, r.current, r.previous)
}

func (r *Recent) rotateLocked(now time.Time) {
	switch age := now.Sub(r.since); {
	case age >= 2*recentSpan:
		r.current = NewSketch(recentSize)
		r.previous = NewSketch(recentSize)
		r.since = now
	case age >= recentSpan:
		r.previous = r.current
		r.current = NewSketch(recentSize)
		r.since = r.since.Add(recentSpan)
	}
}
