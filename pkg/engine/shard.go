package engine

import "sync"

const (
	shardCount = 64 // so that a set of shards fits a uint64

	// evictionSample is how many entries compete to be forgotten.
	evictionSample = 16
	// logEntriesPerCounter is how many log entries take the room of a counter.
	logEntriesPerCounter = 8
	// worthDenying ranks above any share of a limit.
	worthDenying = 2
)

func shardOf(key Key) int { return int(key[0]) % shardCount }

// A shard is a bounded part of a Memory.
type shard struct {
	mu      sync.Mutex
	entries map[Key]entry // free of pointers, so the collector skips it
	logs    map[Key][]int64
	room    int
}

type entry struct {
	state
	expires int64
	// worth is the share of the limit used, or worthDenying.
	worth float32
	size  int32
}

func (s *shard) init(room int) {
	s.entries = map[Key]entry{}
	s.logs = map[Key][]int64{}
	s.room = room
}

func (s *shard) loadLocked(c *counter) {
	c.state = s.entries[c.key].state
	c.saved = c.state
	if c.definition().KeepsLog {
		c.log = s.logs[c.key]
	}
}

func (s *shard) saveLocked(c *counter) {
	if !c.changed && !c.denied {
		return
	}
	e, found := s.entries[c.key]
	if !c.changed {
		if found {
			e.worth = worthDenying
			s.entries[c.key] = e
		}
		return
	}

	s.room += int(e.size)
	e = entry{state: c.state, expires: c.now + c.untilFull(), worth: worthDenying, size: 1}
	if !c.denied {
		e.worth = min(1, float32(c.view().used())/float32(max(1, c.limit.Capacity())))
	}
	if c.definition().KeepsLog {
		e.size += int32(1 + len(c.log)/logEntriesPerCounter)
		s.logs[c.key] = c.log
	}
	s.entries[c.key] = e
	s.room -= int(e.size)
	for s.room < 0 && len(s.entries) > 1 {
		s.deleteLocked(s.victimLocked(c.key, c.now))
	}
}

// victimLocked picks the entry, other than keep, that is least missed among a
// few. The sample is random because the order of a map is.
func (s *shard) victimLocked(keep Key, now int64) Key {
	var victim Key
	var least entry
	seen := 0
	for key, e := range s.entries {
		if key == keep {
			continue
		}
		if e.expires <= now {
			return key
		}
		if seen == 0 || e.worth < least.worth || e.worth == least.worth && e.expires < least.expires {
			victim = key
			least = e
		}
		seen++
		if seen == evictionSample {
			break
		}
	}
	return victim
}

func (s *shard) deleteLocked(key Key) {
	s.room += int(s.entries[key].size)
	delete(s.entries, key)
	delete(s.logs, key)
}
