package kongfile

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// BundledPlugin is the name of Kong's own rate limiter.
const BundledPlugin = "rate-limiting"

// A Kind of entity is one that an entry can be on.
type Kind string

// The kinds, as Kong names them. Only Kong Enterprise has consumer groups.
const (
	Route         Kind = "route"
	Service       Kind = "service"
	Consumer      Kind = "consumer"
	ConsumerGroup Kind = "consumer_group"
)

var kinds = []Kind{Service, Route, Consumer, ConsumerGroup}

// An Entity is a route, a service, a consumer or a group of them.
type Entity struct {
	Kind Kind
	// Name is a consumer's username, else its custom id.
	Name, ID string
	// Service is a route's, if it is known.
	Service *Entity
	Place   yamlfile.Place
	// IsDefined is false if the file only refers to it.
	IsDefined bool
}

// Label returns the entity's value as an attribute, or "" if Kong will make up its id.
func (e *Entity) Label() string { return cmp.Or(e.Name, e.ID) }

// A Scope is the requests that an entry is for. The zero value is all of them.
type Scope struct{ Route, Service, Consumer, Group *Entity }

// Parts returns the entities that it names.
func (s Scope) Parts() []*Entity {
	parts := []*Entity{s.Route, s.Service, s.Consumer, s.Group}
	return slices.DeleteFunc(parts, func(e *Entity) bool { return e == nil })
}

func (s Scope) String() string {
	var names []string
	for _, e := range s.Parts() {
		if e.Label() == "" {
			names = append(names, fmt.Sprintf("the %s on line %d", e.Kind, e.Place.Line))
		} else {
			names = append(names, fmt.Sprintf("%s %q", e.Kind, e.Label()))
		}
	}
	return cmp.Or(strings.Join(names, " and "), "every request")
}

// rank orders scopes as Kong does: by how many entities they name, and then a
// consumer above a route above a service.
func (s Scope) rank() (rank int) {
	for i, e := range []*Entity{s.Service, s.Route, s.Group, s.Consumer} {
		if e != nil {
			rank += 1<<4 + 1<<i
		}
	}
	return rank
}

func (s Scope) service() *Entity {
	if s.Service == nil && s.Route != nil {
		return s.Route.Service
	}
	return s.Service
}

// Hides reports whether a request can be in both scopes, and Kong would then run
// only the entry on s.
func (s Scope) Hides(other Scope) bool {
	agree := func(a, b *Entity) bool { return a == nil || b == nil || a == b }
	return agree(s.Route, other.Route) && agree(s.Consumer, other.Consumer) && agree(s.service(), other.service()) &&
		s.rank() > other.rank()
}

// An Entry is one use of a plugin.
type Entry struct {
	Plugin    string
	IsEnabled bool
	Scope     Scope
	// Fields are the entry's own, and Config its settings. Neither has a null.
	Fields, Config yamlfile.Fields

	// Source reads its values, and reports those that are wrong.
	yamlfile.Source
	Node *yaml.Node
}

// Place returns where the entry starts.
func (e *Entry) Place() yamlfile.Place { return e.PlaceOf(e.Node) }

// Record returns the fields of a nested setting, which may be unset.
func (e *Entry) Record(key string) yamlfile.Fields { return fieldsOf(e.Source, e.Config.Get(key), key) }
