package redisstore

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// expectSteadilyDown fails the test unless the store stays down through several
// probes under load, and logs one line that holds each of the parts.
func expectSteadilyDown(t *testing.T, url string, parts ...string) error {
	t.Helper()
	var log testenv.Log
	var failures atomic.Int64
	s := open(t, url, Options{
		Logger: slog.New(slog.NewTextHandler(&log, nil)),
		OnRoundTrip: func(_ int, _ time.Duration, err error) {
			if err != nil {
				failures.Add(1)
			}
		},
	})
	defer s.Close()
	testenv.Eventually(t, "three failures", func() bool {
		testenv.Equal(t, "degraded", decide(t, s, newClient(nil)).Degraded, true)
		return failures.Load() >= 3 || t.Failed()
	})
	testenv.Equal(t, "lines in "+log.String(), strings.Count(log.String(), "\n"), 1)
	testenv.Contains(t, log.String(), parts...)
	return s.Status(t.Context())[0].Err
}

func TestProbeFailsForEachMissingPermission(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	for command := range strings.FieldsSeq(neededCommands) {
		addUser(t, r, "-"+command[1:])
		err := expectSteadilyDown(t, asUser(r.URL()), "the user needs ~weir:* "+neededCommands)
		testenv.Equal(t, "unavailable without "+command, errors.Is(err, ErrUnavailable), true)
	}
}

func TestProbeFindsAClusterThatHidesIt(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ args, changes []string }{
		"no INFO":         {changes: []string{"-info"}},
		"no CLUSTER MYID": {args: []string{"--rename-command", "cluster", ""}},
	} {
		t.Run(name, func(t *testing.T) {
			node := testenv.StartCluster(t).Masters[0]
			if c.args != nil {
				// It has joined, so it can do without the command from now on.
				node.Do(t, "cluster", "saveconfig")
				node.Restart(t, c.args...)
				node.Await(t, "the Cluster", func() bool {
					return node.Client.Exists(t.Context(), tags[0]).Err() == nil
				})
			}
			addUser(t, node, c.changes...)
			if c.args != nil {
				node.Do(t, "acl", "setuser", "weir", "+@all")
			}
			err := expectSteadilyDown(t, asUser(node.URL()), "use redis+cluster://")
			testenv.Equal(t, "wrong mode", errors.Is(err, ErrWrongMode), true)
		})
	}
}

func TestRefusalOnConnectingIsQuoted(t *testing.T) {
	t.Parallel()
	protected := testenv.StartLossyProxy(t, testenv.StartRedis(t, "--protected-mode", "yes").Addr)
	if strings.Contains(testenv.RedisProgram(), "redis") { // Valkey takes all of 127/8 for its own host.
		_ = expectSteadilyDown(t, "redis://"+protected.Addr, "DENIED", "protected mode")
	}

	full := testenv.StartRedis(t)
	full.Do(t, "config", "set", "maxclients", "1")
	_ = expectSteadilyDown(t, full.URL(), "max number of clients")
}

func TestDocumentedACLIsNeverDeniedOnACluster(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	for _, node := range cluster.Masters {
		addUser(t, node)
	}
	s := open(t, asUser(cluster.URL()), Options{})
	inSlot := func(o op) bool { return o.tag == 0 }
	awaitLimit(t, false, inSlot, s)
	cluster.MoveSlot(t, slotOf(0), cluster.Masters[0], cluster.Masters[1], func() {
		awaitLimit(t, false, inSlot, s)
	})
	fillLog(t, s, "alice", 300)
	for _, node := range cluster.Masters {
		testenv.Equal(t, "ACL log of "+node.Addr, node.Do(t, "acl", "log"), "[]")
	}
}

func TestClusterThatAnnouncesIPv6(t *testing.T) {
	t.Parallel()
	// An IPv4 address in this form needs no IPv6 on the machine.
	cluster := testenv.StartCluster(t, "--cluster-announce-ip", "::ffff:127.0.0.1")
	s := open(t, cluster.URL(), Options{})
	inSlot := func(o op) bool { return o.tag == 0 }
	testenv.Eventually(t, "a redirection to an IPv6 address", func() bool {
		return strings.Contains(fmt.Sprint(cluster.Masters[1].Client.Get(t.Context(), tags[0]).Err()), " ::ffff:")
	})
	exact := func() { testenv.Equal(t, "degraded", decide(t, s, newClient(inSlot)).Degraded, false) }
	cluster.MoveSlot(t, slotOf(0), cluster.Masters[0], cluster.Masters[1], exact)
	exact()
}

func TestDialable(t *testing.T) {
	for announced, want := range map[string]string{
		"10.0.0.1:7000":    "10.0.0.1:7000",
		"node-1:7000":      "node-1:7000",
		"2001:db8::1:7000": "[2001:db8::1]:7000",
		"[::1]:7000":       "[::1]:7000",
		":7000":            "[2001:db8::9]:7000",
	} {
		testenv.Equal(t, announced, dialable(announced, "[2001:db8::9]:6379"), want)
	}
}
