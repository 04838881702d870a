package kongimport

import (
	"cmp"
	"net"
	"net/url"
	"strconv"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/kong"
)

// A pluginEntry is the entry of Weir that serves the policy.
type pluginEntry struct {
	Name   string `yaml:"name"`
	Config struct {
		PolicyFile string            `yaml:"policy_file"`
		RedisURL   string            `yaml:"redis_url,omitempty"`
		Attributes map[string]string `yaml:"attributes,omitempty"`
	} `yaml:"config"`
}

// pluginEntry takes the first Redis that an entry has, since a policy has one store.
func (im *importer) pluginEntry() pluginEntry {
	p := pluginEntry{Name: kong.Name}
	p.Config.PolicyFile = "/etc/weir/policy.yaml"
	p.Config.Attributes = map[string]string{}
	for name, header := range im.headers {
		p.Config.Attributes[name] = "header:" + header
	}
	var first *entry
	for _, e := range im.entries {
		if e.store == inRedis && first == nil {
			first = e
			p.Config.RedisURL = redisURL(e)
			im.noteRedis(e)
		}
	}
	for _, e := range im.entries {
		switch {
		case e.store == inDatabase && first == nil:
			im.notef(e.Place(), "Weir cannot count in Kong's database; add a redis_url, or each node counts by itself")
		case first != nil && (e.store != inRedis || redisURL(e) != p.Config.RedisURL):
			im.notef(e.Place(), "this entry will count in the Redis of line %d, for all nodes together, "+
				"since a policy has one store", first.Place().Line)
		}
		if e.limitBy == byHeader && im.headers[headerAttribute(e.header)] == e.header {
			im.notef(e.Place(), "%s is read only if Weir's entry has the attributes in the policy's opening comment",
				e.header)
		}
	}
	return p
}

// redisSetting also reads the flat spelling of Kong before 3.6. It may return nil.
func redisSetting(e *entry, key string) *yaml.Node {
	return cmp.Or(e.Record("redis").Get(key), e.Config.Get("redis_"+key))
}

func redisText(e *entry, key string) string { return e.OptionalText(redisSetting(e, key), key) }

// redisURL has the word PASSWORD for a password, so that the output holds no secret.
func redisURL(e *entry) string {
	u := url.URL{Scheme: "redis", Host: net.JoinHostPort(redisText(e, "host"), cmp.Or(redisText(e, "port"), "6379"))}
	if redisText(e, "password") != "" {
		u.User = url.UserPassword(redisText(e, "username"), "PASSWORD")
	}
	if database := redisText(e, "database"); database != "" && database != "0" {
		u.Path = "/" + database
	}
	if e.Boolean(redisSetting(e, "ssl"), "ssl") {
		u.Scheme = "rediss"
		options := url.Values{}
		if name := redisText(e, "server_name"); name != "" {
			options.Set("tls_server_name", name)
		}
		if !e.Boolean(redisSetting(e, "ssl_verify"), "ssl_verify") {
			options.Set("tls_insecure", "true")
		}
		u.RawQuery = options.Encode()
	}
	return u.String()
}

func (im *importer) noteRedis(e *entry) {
	if n := redisSetting(e, "password"); n != nil && n.Value != "" {
		im.notef(e.PlaceOf(n), "the Redis password is not copied; "+
			`put it in redis_url, or put the whole URL in a vault and write "{vault://env/weir-redis}"`)
	}
	for _, key := range []string{"host", "port", "username", "database"} {
		if n := redisSetting(e, key); n != nil && strings.Contains(n.Value, "{") {
			im.notef(e.PlaceOf(n), "Redis's %s is a reference or a template; put its value in redis_url", key)
		}
	}
	if redisSetting(e, "host") == nil {
		im.notef(e.Place(), "this file does not give Redis's host; add it to redis_url")
	}
	const kongsTimeout = 2000
	if n := redisSetting(e, "timeout"); n != nil && n.Value != strconv.Itoa(kongsTimeout) {
		im.notef(e.PlaceOf(n), "Redis's timeout is not carried over; set redis_timeout if 100 ms is too short")
	}
}
