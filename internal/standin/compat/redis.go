package compat

import (
	"net/url"
	"path/filepath"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/envoy/settings"
)

func (e *env) store(s *settings.Settings) {
	if e.choice("BACKEND_TYPE", "redis", "memcache") != "redis" {
		e.failf("BACKEND_TYPE=memcache is not supported; Weir keeps its counters in Redis, so set REDIS_URL instead")
	}
	if e.boolean("REDIS_PERSECOND", false) {
		e.failf("REDIS_PERSECOND is not supported; unset it to keep every counter in the Redis at REDIS_URL")
	}
	if e.boolean("REDIS_AWS_IAM_AUTH", false) {
		e.failf("REDIS_AWS_IAM_AUTH is not supported; set REDIS_AUTH or REDIS_AUTH_FILE instead")
	}
	s.Store.RedisURL = e.redisURL()
	s.Store.KeyPrefix = e.get("CACHE_KEY_PREFIX")
	// There it bounds only dialling, and a slow Redis is waited for. A second is
	// patient, yet notices a failover in time.
	s.Store.RedisTimeout = time.Second
	if timeout := e.duration("REDIS_TIMEOUT", 0); timeout > 0 {
		s.Store.RedisTimeout = min(timeout, time.Second)
	}
}

func (e *env) redisURL() string {
	scheme := "redis"
	query := url.Values{}
	if e.boolean("REDIS_TLS", false) {
		scheme = "rediss"
		for option, name := range map[string]string{
			"tls_ca":   "REDIS_TLS_CACERT",
			"tls_cert": "REDIS_TLS_CLIENT_CERT",
			"tls_key":  "REDIS_TLS_CLIENT_KEY",
		} {
			if file := e.get(name); file != "" {
				query.Set(option, file)
			}
		}
		if e.boolean("REDIS_TLS_SKIP_HOSTNAME_VERIFICATION", false) {
			query.Set("tls_insecure", "true")
		}
	}

	address := e.text("REDIS_URL", "/var/run/nutcracker/ratelimit.sock")
	givenScheme, rest, isURL := strings.Cut(address, "://")
	switch kind := e.choice("REDIS_TYPE", "single", "sentinel", "cluster"); {
	case kind == "sentinel":
		master, sentinels, found := strings.Cut(address, ",")
		if !found {
			e.failf("with REDIS_TYPE=sentinel, REDIS_URL must be MASTER,HOST:PORT,...")
		}
		scheme += "+sentinel"
		address = sentinels + "/" + url.PathEscape(master)
		if user, password := splitAuth(e.get("REDIS_SENTINEL_AUTH")); password != "" {
			query.Set("sentinel_username", user)
			query.Set("sentinel_password", password)
		}
	case kind == "cluster":
		scheme += "+cluster"
		address = strings.ReplaceAll(address, "redis://", "")
	case isURL:
		address = rest
		if givenScheme != "redis" {
			scheme = givenScheme
		}
	case e.choice("REDIS_SOCKET_TYPE", "unix", "tcp", "tcp4", "tcp6") == "unix":
		path, _ := filepath.Abs(address)
		if strings.Contains(address, ":") && !strings.Contains(address, "/") {
			e.failf("REDIS_URL looks like HOST:PORT, but REDIS_SOCKET_TYPE is unix; set it to tcp")
		}
		scheme = "unix"
		address = (&url.URL{Path: path}).EscapedPath()
	}

	if file := e.get("REDIS_AUTH_FILE"); file != "" {
		if e.get("REDIS_AUTH") != "" {
			e.failf("REDIS_AUTH and REDIS_AUTH_FILE are both set; expected only one")
		}
		query.Set("auth_file", file)
	}
	if user, password := splitAuth(e.get("REDIS_AUTH")); password != "" && !strings.Contains(address, "@") {
		address = url.UserPassword(user, password).String() + "@" + address
	}
	separator := "?"
	if strings.Contains(address, "?") {
		separator = "&"
	}
	return strings.TrimSuffix(scheme+"://"+address+separator+query.Encode(), separator)
}

// splitAuth reads "password" or "user:password".
func splitAuth(auth string) (user, password string) {
	if user, password, found := strings.Cut(auth, ":"); found {
		return user, password
	}
	return "", auth
}
