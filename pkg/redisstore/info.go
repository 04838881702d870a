package redisstore

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"strings"

	"github.com/redis/go-redis/v9"
)

// serverInfo is what matters here of a server's INFO.
type serverInfo struct {
	mode           mode   // empty if unknown
	evictionPolicy string // empty unless keys may be evicted
	proxy          bool   // it is not Redis itself
}

var unknownCommand = regexp.MustCompile(
	`(?i)(unknown|unsupported) (sub)?command.*(info|cluster|myid)|cluster.*not supported`)

// readInfo returns no error from a server that withholds INFO.
func (e *endpoint) readInfo(ctx context.Context, client *redis.Client) (serverInfo, error) {
	text, err := client.Info(ctx).Result()
	switch {
	case redis.IsPermissionError(err):
		return serverInfo{}, nil
	case unknownCommand.MatchString(fmt.Sprint(err)):
		return serverInfo{proxy: true}, nil
	case err != nil:
		return serverInfo{}, err
	}
	fields := map[string]string{}
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		fields[name] = value
	}
	info := serverInfo{mode: mode(cmp.Or(fields["redis_mode"], fields["server_mode"]))}
	if info.mode == modeCluster && e.mode == modeSingle && !e.proxy {
		// Envoy's proxy calls itself a cluster whatever is behind it, but is no node of one.
		info.proxy = unknownCommand.MatchString(fmt.Sprint(client.Do(ctx, "cluster", "myid").Err()))
	}
	if policy := fields["maxmemory_policy"]; policy != "noeviction" && fields["maxmemory"] != "0" {
		info.evictionPolicy = policy
	}
	return info, nil
}

// checkMode reports whether the master at addr is what the URL says it is.
func (e *endpoint) checkMode(addr string, info serverInfo) error {
	// A master that was found through a Sentinel proves the URL right.
	if e.mode == modeSentinel || e.mode == modeSingle && (e.proxy || info.proxy) {
		return nil
	}
	return wrongMode(addr, e.mode, info.mode)
}

// diagnoseSentinels reports whether a supposed Sentinel is something else.
func (e *endpoint) diagnoseSentinels(ctx context.Context) error {
	if e.mode != modeSentinel {
		return nil
	}
	for _, auth := range []credentials{e.sentinelAuth, e.auth} {
		client := redis.NewClient(e.options(e.addrs[0], auth))
		info, err := e.readInfo(ctx, client)
		_ = client.Close()
		if !redis.IsAuthError(err) {
			return wrongMode(e.addrs[0], modeSentinel, info.mode)
		}
	}
	return nil
}

func wrongMode(addr string, expected, found mode) error {
	if found == expected || modeForms[found] == "" {
		return nil
	}
	return fmt.Errorf("%w: %s runs in %s mode; use %s", ErrWrongMode, addr, found, modeForms[found])
}
