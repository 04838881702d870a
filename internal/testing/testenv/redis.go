package testenv

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
)

// RedisProgram returns the server that tests run: the one that WEIR_TEST_REDIS
// names, such as valkey-server, or else redis-server.
func RedisProgram() string { return Tool(cmp.Or(os.Getenv("WEIR_TEST_REDIS"), "redis-server")) }

// Redis is a server with no persistence.
type Redis struct {
	*Process
	Addr   string
	Client *redis.Client
	args   []string
}

// StartRedis starts a server with extra arguments.
func StartRedis(t testing.TB, args ...string) *Redis {
	t.Helper()
	return startRedis(t, nil, append([]string{"--save", "", "--repl-diskless-sync-delay", "0"}, args...))
}

func startRedis(t testing.TB, before, after []string) *Redis {
	t.Helper()
	r := &Redis{Addr: FreeAddr(t)}
	r.args = append(append(before, "--bind", "127.0.0.1", "--port", Port(r.Addr), "--dir", t.TempDir()), after...)
	r.Client = redis.NewClient(&redis.Options{Addr: r.Addr, Protocol: 2, ReadTimeout: Patience})
	t.Cleanup(func() { Must(t, r.Client.Close()) })
	r.Restart(t)
	return r
}

// URL returns the server's redis:// URL.
func (r *Redis) URL() string { return "redis://" + r.Addr }

// Restart kills the server if it runs, and starts it again, empty, with any
// further arguments.
func (r *Redis) Restart(t testing.TB, args ...string) {
	t.Helper()
	if r.Process != nil {
		r.Kill()
	}
	r.Process = Start(t, nil, RedisProgram(), append(r.args, args...)...)
	r.AwaitListener(t, "tcp", r.Addr)
}

// Do runs a command that must succeed, and returns its reply as text.
func (r *Redis) Do(t testing.TB, args ...string) string {
	t.Helper()
	command := make([]any, len(args))
	for i, arg := range args {
		command[i] = arg
	}
	reply, err := r.Client.Do(context.Background(), command...).Result()
	if err != nil {
		t.Fatalf("%v: %v", args, err)
	}
	return fmt.Sprint(reply)
}

// Keys returns every key, and fails the test if one would never expire.
func (r *Redis) Keys(t testing.TB) []string {
	t.Helper()
	keys, err := r.Client.Keys(context.Background(), "*").Result()
	Must(t, err)
	for _, key := range keys {
		if r.Do(t, "pttl", key) == "-1" {
			t.Errorf("key %q never expires", key)
		}
	}
	return keys
}

// ScriptRuns returns how many scripts the server has been asked to run by hash.
func (r *Redis) ScriptRuns(t testing.TB) (runs int) {
	t.Helper()
	if _, stats, found := strings.Cut(r.Do(t, "info", "commandstats"), "cmdstat_evalsha:"); found {
		_, err := fmt.Sscanf(stats, "calls=%d", &runs)
		Must(t, err)
	}
	return runs
}

// Stat returns a number from INFO.
func (r *Redis) Stat(t testing.TB, name string) (value int) {
	t.Helper()
	_, rest, _ := strings.Cut(r.Do(t, "info"), "\n"+name+":")
	_, err := fmt.Sscan(rest, &value)
	Must(t, err)
	return value
}

func (r *Redis) awaitReply(t testing.TB, text string, args ...string) {
	t.Helper()
	r.Await(t, text, func() bool { return strings.Contains(r.Do(t, args...), text) })
}

// Sentinel is a master and its replica, watched by one Sentinel as "weir".
type Sentinel struct {
	Sentinel, Master, Replica *Redis
}

// StartSentinel adds config lines to the Sentinel's file.
func StartSentinel(t testing.TB, config ...string) *Sentinel {
	t.Helper()
	s := &Sentinel{Master: StartRedis(t)}
	s.Replica = StartRedis(t, "--replicaof", "127.0.0.1", Port(s.Master.Addr))
	s.Replica.awaitReply(t, "master_link_status:up", "info", "replication")
	config = append(config, "sentinel monitor weir 127.0.0.1 "+Port(s.Master.Addr)+" 1",
		"sentinel down-after-milliseconds weir 1500", "sentinel failover-timeout weir 3000", "")
	file := WriteFile(t, t.TempDir(), "sentinel.conf", strings.Join(config, "\n"))
	s.Sentinel = startRedis(t, []string{file, "--sentinel"}, nil)
	s.Sentinel.AwaitLog(t, "+slave")
	return s
}

// URL returns the deployment's redis+sentinel:// URL.
func (s *Sentinel) URL() string { return "redis+sentinel://" + s.Sentinel.Addr + "/weir" }

// Cluster is three masters, which keep serving their slots if another fails.
type Cluster struct {
	Masters []*Redis
	busPort string // of the first master
	args    []string
}

// StartCluster gives each node extra arguments, and returns once every master
// sees all slots served.
func StartCluster(t testing.TB, args ...string) *Cluster {
	t.Helper()
	c := &Cluster{args: args}
	for i := range 3 {
		node := c.startNode(t)
		node.Do(t, "cluster", "addslotsrange", fmt.Sprint(i*16384/3), fmt.Sprint((i+1)*16384/3-1))
		c.Masters = append(c.Masters, node)
	}
	for _, node := range c.Masters {
		node.awaitReply(t, "cluster_slots_ok:16384", "cluster", "info")
		node.awaitReply(t, "cluster_state:ok", "cluster", "info")
	}
	return c
}

func (c *Cluster) startNode(t testing.TB) *Redis {
	t.Helper()
	busPort := Port(FreeAddr(t))
	node := StartRedis(t, append([]string{
		"--cluster-enabled", "yes", "--cluster-port", busPort,
		"--cluster-node-timeout", "2000", "--cluster-require-full-coverage", "no",
	}, c.args...)...)
	if c.busPort == "" {
		c.busPort = busPort
	} else {
		node.Do(t, "cluster", "meet", "127.0.0.1", Port(c.Masters[0].Addr), c.busPort)
	}
	return node
}

// AddReplica starts a replica of master, and returns once it could take over.
func (c *Cluster) AddReplica(t testing.TB, master *Redis) *Redis {
	t.Helper()
	replica := c.startNode(t)
	masterID := master.Do(t, "cluster", "myid")
	replica.awaitReply(t, masterID, "cluster", "nodes")
	replica.Do(t, "cluster", "replicate", masterID)
	replica.awaitReply(t, "master_link_status:up", "info", "replication")
	for _, node := range c.Masters {
		node.awaitReply(t, "slave "+masterID, "cluster", "nodes")
	}
	return replica
}

// MoveSlot migrates a slot one key at a time, calling between after each step.
func (c *Cluster) MoveSlot(t testing.TB, slot int, from, to *Redis, between func()) {
	t.Helper()
	number := fmt.Sprint(slot)
	toID := to.Do(t, "cluster", "myid")
	to.Do(t, "cluster", "setslot", number, "importing", from.Do(t, "cluster", "myid"))
	from.Do(t, "cluster", "setslot", number, "migrating", toID)
	for {
		between()
		keys, err := from.Client.ClusterGetKeysInSlot(context.Background(), slot, 1).Result()
		Must(t, err)
		if len(keys) == 0 {
			break
		}
		from.Do(t, "migrate", "127.0.0.1", Port(to.Addr), keys[0], "0", "5000")
	}
	for _, node := range append([]*Redis{to, from}, c.Masters...) {
		node.Do(t, "cluster", "setslot", number, "node", toID)
	}
}

// URL returns the Cluster's redis+cluster:// URL.
func (c *Cluster) URL() string {
	return "redis+cluster://" + c.Masters[0].Addr + "," + c.Masters[1].Addr
}
