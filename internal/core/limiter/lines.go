package limiter

import (
	"bytes"
	"slices"
	"sync"
	"time"

	"github.com/weir-limiter/weir/pkg/engine"
)

// A line keeps the spacing of a narrower bucket's requests, in this process,
// when the widest bucket makes one of them late for its turn.
type line struct {
	front chan struct{} // holds a value while a request is at the front
	opens time.Time     // guarded by front
	users int           // guarded by lines.mu
}

// A lineUse is one request's stay in a line.
type lineUse struct {
	*line
	key     engine.Key
	check   int
	spacing time.Duration
	atFront bool
}

// shut makes the next request wait its spacing after this one, which leaves at a given time.
func shut(lines []*lineUse, leaves time.Time) {
	for _, use := range lines {
		use.opens = leaves.Add(use.spacing)
	}
}

// lines holds the lines that are in use or shut.
type lines struct {
	mu    sync.Mutex
	byKey map[engine.Key]*line
}

// join returns the lines of some checks, in the one order in which all requests enter them.
func (ls *lines) join(checks []engine.Check, indices []int) []*lineUse {
	var uses []*lineUse
	for _, i := range indices {
		uses = append(uses, &lineUse{key: checks[i].Key(), check: i, spacing: spacing(&checks[i])})
	}
	slices.SortFunc(uses, func(a, b *lineUse) int { return bytes.Compare(a.key[:], b.key[:]) })
	uses = slices.CompactFunc(uses, func(a, b *lineUse) bool { return a.key == b.key })

	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.byKey == nil {
		ls.byKey = map[engine.Key]*line{}
	}
	for _, use := range uses {
		if ls.byKey[use.key] == nil {
			ls.byKey[use.key] = &line{front: make(chan struct{}, 1)}
		}
		use.line = ls.byKey[use.key]
		use.users++
	}
	return uses
}

// leave lets the next requests come to the front. A line is kept until it opens.
func (ls *lines) leave(uses []*lineUse) {
	for _, use := range uses {
		var shutFor time.Duration
		if use.atFront {
			shutFor = time.Until(use.opens)
			<-use.front
		}
		if shutFor > 0 {
			time.AfterFunc(shutFor, func() { ls.drop(use) })
		} else {
			ls.drop(use)
		}
	}
}

func (ls *lines) drop(use *lineUse) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	use.users--
	if use.users == 0 {
		delete(ls.byKey, use.key)
	}
}
