package kong

import "sync"

// A pool shares values by key, and closes each when its last user is done.
type pool[Key comparable, Value any] struct {
	mu      sync.Mutex
	entries map[Key]*pooled[Value]
}

type pooled[Value any] struct {
	value Value
	close func()
	users int
}

// acquire returns the value for key, calling open if there is none.
func (p *pool[Key, Value]) acquire(
	key Key, open func() (Value, func(), error),
) (value Value, release func(), err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	e := p.entries[key]
	if e == nil {
		e = &pooled[Value]{}
		if e.value, e.close, err = open(); err != nil {
			return value, nil, err
		}
		if p.entries == nil {
			p.entries = map[Key]*pooled[Value]{}
		}
		p.entries[key] = e
	}
	e.users++
	return e.value, func() {
		p.mu.Lock()
		e.users--
		last := e.users == 0
		if last {
			delete(p.entries, key)
		}
		p.mu.Unlock()
		if last {
			e.close()
		}
	}, nil
}

func (p *pool[Key, Value]) values() []Value {
	p.mu.Lock()
	defer p.mu.Unlock()
	var values []Value
	for _, e := range p.entries {
		values = append(values, e.value)
	}
	return values
}
