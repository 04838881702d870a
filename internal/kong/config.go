// Package kong is the Kong plugin: its schema, its handler, and the plugin server
// that hosts the handler.
//
// The server is our own, on go-pdk's protocol types. go-pdk's takes instance
// ids from Kong, which reuses them after a reload, so that requests can run
// with another route's config. It also dies on a panic, and gives Kong a schema
// that validates nothing.
package kong

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"time"

	"github.com/weir-limiter/weir/internal/base/version"
	"github.com/weir-limiter/weir/internal/config/limits"
	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

const (
	// Name is the plugin's name in Kong, whatever the binary is called.
	Name = "weir"
	// priority is the bundled rate-limiting plugin's: after authentication.
	priority = 910
	// MaxSetting bounds redis_timeout and replicas.
	MaxSetting = 10_000
)

// The phases of a request that the plugin can handle.
const (
	accessPhase = "access"
	logPhase    = "log"
)

// Wiring is how an entry reads its policy, and turns a request into calls.
type Wiring struct {
	Domain       string            `json:"domain"`
	Attributes   map[string]string `json:"attributes"`
	Descriptors  [][]string        `json:"descriptors"`
	MergeDomains bool              `json:"merge_domains"`
	Lease        string            `json:"lease"`

	// Kong has these only if the plugin was dumped with its log phase.
	Reports bool              `json:"reports"`
	Meters  map[string]string `json:"meters"`
}

// LoadOptions returns those for the policy. Kong has no setting to let a request
// through when a plugin fails, so the fallback is local.
func (w *Wiring) LoadOptions() descriptors.Options {
	lease, _ := limits.ParseLease(w.Lease) // The schema admits no other, and none is exact.
	return descriptors.Options{LocalFallback: true, MergeDomains: w.MergeDomains, Lease: lease}
}

// leaseForm is the patterns of the schema's lease.
var leaseForm = regexp.MustCompile(`^(0|[1-5]?\d{1,4}ms|60000ms|[1-5]?\d(\.\d{1,3})?s|60s|1m)$`)

const leaseForms = `a time of up to a minute, written like 1s or 500ms, or "0"`

// CheckLease reports why Kong would refuse an entry's lease.
func CheckLease(lease string) error {
	if !leaseForm.MatchString(lease) {
		return errors.New(leaseForms)
	}
	return nil
}

// Config is one plugin entry, as Kong delivers it.
type Config struct {
	PolicyFile string `json:"policy_file"`
	Policy     string `json:"policy"`
	Wiring

	RedisURL     string `json:"redis_url"`
	RedisTimeout int    `json:"redis_timeout"` // milliseconds
	KeyPrefix    string `json:"key_prefix"`
	Replicas     int    `json:"replicas"`

	// Kong adds these: the entry's id, which survives edits, and the fields
	// that were vault references.
	EntryID    string            `json:"__plugin_id"`
	References map[string]string `json:"$refs"`
}

func (c *Config) validate() error {
	if (c.Policy == "") == (c.PolicyFile == "") {
		return errors.New("expected exactly one of policy and policy_file")
	}
	return nil
}

// source names the policy in messages.
func (c *Config) source() string { return cmp.Or(c.PolicyFile, "config.policy") }

func (c *Config) storeSettings() backend.Settings {
	return backend.Settings{
		RedisURL:     c.RedisURL,
		RedisTimeout: time.Duration(c.RedisTimeout) * time.Millisecond,
		KeyPrefix:    c.KeyPrefix,
		Replicas:     c.Replicas,
	}
}

// schema is in Kong's declarative form, so that Kong refuses a bad config when
// it is saved. Its patterns are Lua's.
func schema(moreFields string) string {
	return fmt.Sprintf(`{
  "name": %q,
  "fields": [{"config": {
    "type": "record",
    "entity_checks": [{"only_one_of": ["policy_file", "policy"]}],
    "fields": [
      {"policy_file": {"type": "string"}},
      {"policy": {"type": "string"}},
      {"domain": {"type": "string"}},
      {"attributes": {"type": "map", "keys": {"type": "string"}, "values": {"type": "string", "match_any": {
        "patterns": ["^header:[%%w_.-]+$", "^query:.", "^shared:.", "^value:."],
        "err": "expected header:NAME, query:NAME, shared:KEY or value:TEXT"}}}},
      {"descriptors": {"type": "array", "elements": {"type": "array", "len_min": 1, "elements": {"type": "string"}}}},
      {"merge_domains": {"type": "boolean"}},
      {"lease": {"type": "string", "match_any": {
        "patterns": ["^0$", "^[1-5]?%%d%%d?%%d?%%d?ms$", "^[1-5]?%%ds$", "^[1-5]?%%d%%.%%d%%d?%%d?s$",
          "^60000ms$", "^60s$", "^1m$"],
        "err": %[5]q}}},%[4]s
      {"redis_url": {"type": "string", "referenceable": true, "match_any": {
        "patterns": ["^rediss?://.", "^rediss?%%+sentinel://.", "^rediss?%%+cluster://.", "^unix://."],
        "err": "expected redis://, rediss://, unix://, redis+sentinel:// or redis+cluster://"}}},
      {"redis_timeout": {"type": "integer", "default": %[2]d, "between": [1, %[3]d]}},
      {"key_prefix": {"type": "string"}},
      {"replicas": {"type": "integer", "default": 1, "between": [1, %[3]d]}}
    ]}}]
}`, Name, redisstore.DefaultTimeout.Milliseconds(), MaxSetting, moreFields, "expected "+leaseForms)
}

const reportFields = `
      {"reports": {"type": "boolean", "default": true}},
      {"meters": {"type": "map", "keys": {"type": "string"}, "values": {"type": "string", "match_any": {
        "patterns": ["^header:[%w_.-]+$", "^shared:.", "^response_bytes$"],
        "err": "expected header:NAME, shared:KEY or response_bytes"}}}},`

// Dump writes what Kong's query command must print. Kong does much work for a plugin
// that has a log phase, on every request, so that is left out unless reports are wanted.
func Dump(w io.Writer, socketPath string, reports bool) error {
	type plugin struct {
		Name, Version string
		Priority      int
		Phases        []string
		Schema        json.RawMessage
	}
	p := plugin{Name, version.Number, priority, []string{accessPhase}, json.RawMessage(schema(""))}
	if reports {
		p.Phases = append(p.Phases, logPhase)
		p.Schema = json.RawMessage(schema(reportFields))
	}
	return json.NewEncoder(w).Encode(struct {
		Protocol, SocketPath string
		Plugins              []plugin
	}{"ProtoBuf:1", socketPath, []plugin{p}})
}
