package kong

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/weir-limiter/weir/internal/config/policy"
	"github.com/weir-limiter/weir/internal/config/rules"
)

// Each PDK call costs Kong and the plugin about a tenth of what a whole request does.
// This file spares two of them.

// serviceNames finds a request's service from its route, which gives only the id.
// It forgets the names each second, so a renaming applies within that.
type serviceNames struct {
	mu     sync.Mutex
	second int64
	byID   map[string]string
}

func (s *serviceNames) getter() getter {
	return getter{reads: []read{readRoute}, value: func(q *inquiry) string { return s.nameFor(q, time.Now()) }}
}

func (s *serviceNames) nameFor(q *inquiry, now time.Time) string {
	const serviceField = 18
	key, _ := protowire.ConsumeBytes(findField(q.reply(readRoute), serviceField, protowire.BytesType))
	id := firstText(key)
	s.mu.Lock()
	if s.second != now.Unix() {
		s.second, s.byID = now.Unix(), map[string]string{}
	}
	names := s.byID
	name, isKnown := names[id]
	s.mu.Unlock()
	if isKnown {
		return name
	}
	name = nameOf(q.reply(readService))
	if id != "" && q.err == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		names[id] = name
	}
	return name
}

// A standIn is the address, in a policy that reads it only for a request that lacks
// something that a rule counts by.
type standIn struct {
	getter
	counted       []string
	countsClients bool
	// neededAt is in Unix seconds.
	neededAt atomic.Int64
}

// standInFor returns nil if the policy needs the address of every request, or of none.
func standInFor(p *policy.Policy) *standIn {
	inputs := p.Inputs()
	s := &standIn{countsClients: inputs.CountsClients}
	onlyStandsIn := false
	for _, input := range inputs.Attributes {
		if input.Name == rules.AttrIP {
			onlyStandsIn = !input.Required && !input.Counted
		} else if input.Counted {
			s.counted = append(s.counted, input.Name)
		}
	}
	if !onlyStandsIn {
		return nil
	}
	return s
}

// isLikely reports whether requests have needed it lately, so that it is best asked
// for along with the rest.
func (s *standIn) isLikely(now time.Time) bool { return now.Unix()-s.neededAt.Load() <= 1 }

func (s *standIn) isNeeded(call *rules.Call, now time.Time) bool {
	lacks := func(name string) bool {
		return !slices.ContainsFunc(call.Descriptors, func(d rules.Descriptor) bool {
			return slices.ContainsFunc(d.Entries, func(e rules.Entry) bool { return e.Key == name })
		})
	}
	lacksClient := s.countsClients && lacks(rules.AttrUser) && lacks(rules.AttrAPIKey)
	if !lacksClient && !slices.ContainsFunc(s.counted, lacks) {
		return false
	}
	s.neededAt.Store(now.Unix())
	return true
}
