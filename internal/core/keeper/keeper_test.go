package keeper

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9/logging"
	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/core/redislink"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

const key = "weir:overrides:1:{cMO}"

func TestMain(m *testing.M) {
	logging.Disable()
	m.Run()
}

// A process is a keeper that has made its first reading.
type process struct {
	*Keeper
	t   testing.TB
	log testenv.Log
}

// start returns one that reads Redis only when told to, if it is given a clock. With no URL it is in memory.
func start(t testing.TB, url string, clock *testenv.Clock) *process {
	p := &process{t: t}
	opts := Options{Log: slog.New(slog.NewTextHandler(&p.log, nil))}
	if clock != nil {
		opts.Now = clock.Now
	}
	if url != "" {
		var patience time.Duration // A benchmark has the default.
		if _, isTest := t.(*testing.T); isTest {
			patience = 10 * time.Second
		}
		store, err := redisstore.New(url, redisstore.Options{Timeout: patience})
		testenv.Must(t, err)
		t.Cleanup(func() { testenv.Must(t, store.Close()) })
		opts.Link = redislink.Open(store)
	}
	p.Keeper = Open(opts)
	t.Cleanup(p.Close)
	p.AwaitFirstRead(context.Background())
	return p
}

var denial = &override.Effect{Kind: override.Deny}

func blockOf(user string) *override.Override {
	return &override.Override{Domain: "api", Client: override.Client{Attribute: "user", Value: user}, Effect: denial}
}

func (p *process) change(changes ...override.Change) error {
	_, err := p.Update(context.Background(), func(*override.Set) []override.Change { return changes })
	return err
}

func (p *process) block(users ...string) {
	p.t.Helper()
	var changes []override.Change
	for _, user := range users {
		changes = append(changes, override.Change{After: blockOf(user)})
	}
	testenv.Must(p.t, p.change(changes...))
}

func (p *process) unblock(user string) {
	p.t.Helper()
	testenv.Must(p.t, p.change(override.Change{Before: blockOf(user)}))
}

// blocked lists the users in the copy.
func (p *process) blocked() string {
	var users []string
	for o := range p.Current().All {
		users = append(users, o.Client.Value)
	}
	slices.Sort(users)
	return strings.Join(users, " ")
}

// synced is blocked, once Redis has answered.
func (p *process) synced() string {
	p.t.Helper()
	testenv.Eventually(p.t, "Redis", func() bool { return p.Sync(context.Background()) == nil })
	return p.blocked()
}

func numbered(prefix string, n int) (users []string) {
	for i := range n {
		users = append(users, fmt.Sprint(prefix, i))
	}
	return users
}

func TestEveryStoreKeepsOverrides(t *testing.T) {
	t.Parallel()
	for name, url := range map[string]string{
		"memory":   "",
		"single":   testenv.StartRedis(t).URL(),
		"sentinel": testenv.StartSentinel(t).URL(),
		"cluster":  testenv.StartCluster(t).URL(),
	} {
		t.Run(name, func(t *testing.T) {
			clock := testenv.NewClock()
			a := start(t, url, clock)
			b := a
			if url != "" {
				b = start(t, url, clock)
			}
			brief := blockOf("brief")
			brief.Expires = clock.Now().Add(time.Hour)
			testenv.Must(t, a.change(override.Change{After: brief}))
			b.block("x", "y")
			a.unblock("x")
			testenv.Equal(t, "in the other process", b.synced(), "brief y")
			testenv.Contains(t, b.log.String(), `"override removed" domain=api client="user=x" effect=blocked`)

			clock.Advance(time.Hour)
			testenv.Equal(t, "once one has expired", b.blocked(), "y")
			testenv.Equal(t, "durable", a.IsDurable(), url != "")

			var operators sync.WaitGroup
			for i, p := range []*process{a, b, a, b} {
				operators.Go(func() {
					for _, user := range numbered(fmt.Sprint(i, "-"), 10) {
						p.block(user)
					}
				})
			}
			operators.Go(func() { b.block(numbered("imported", 1000)...) })
			operators.Wait()
			a.synced()
			testenv.Equal(t, "overrides after changes at once", a.Current().Len(), 1+4*10+1000)
		})
	}
}

func TestAProcessFollowsByItself(t *testing.T) {
	t.Parallel()
	sentinel := testenv.StartSentinel(t)
	a, b := start(t, sentinel.URL(), nil), start(t, sentinel.URL(), nil)
	a.block("before")
	testenv.Eventually(t, "the first change", func() bool { return b.blocked() == "before" })

	sentinel.Master.Kill()
	testenv.Eventually(t, "the outage", func() bool { return b.Err() != nil })
	testenv.Equal(t, "during the outage", b.blocked(), "before")
	testenv.Eventually(t, "a new master", func() bool {
		return a.change(override.Change{After: blockOf("after")}) == nil
	})
	testenv.Eventually(t, "the second change", func() bool { return b.blocked() == "after before" && b.Err() == nil })
}

func TestOverridesMoveWithTheirSlot(t *testing.T) {
	t.Parallel()
	cluster := testenv.StartCluster(t)
	clock := testenv.NewClock()
	a, b := start(t, cluster.URL(), clock), start(t, cluster.URL(), clock)
	changes := 0
	round := func() {
		changes++
		a.block(fmt.Sprint(changes))
		testenv.Must(t, b.Sync(t.Context()))
		testenv.Equal(t, "overrides", b.Current().Len(), changes)
	}
	round()
	const slot = 128
	cluster.MoveSlot(t, slot, cluster.Masters[0], cluster.Masters[2], round)
	round()
	testenv.Equal(t, "on the new owner", cluster.Masters[2].Do(t, "exists", key), "1")
	testenv.Omits(t, a.log.String()+b.log.String(), "WARN")
}

func TestOneChangeIsReadAlone(t *testing.T) {
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	a, b := start(t, r.URL(), clock), start(t, r.URL(), clock)
	bytesToSync := func() int {
		before := r.Stat(t, "total_net_output_bytes")
		b.synced()
		return r.Stat(t, "total_net_output_bytes") - before
	}
	a.block(numbered("u", 20_000)...)
	all := bytesToSync()
	a.block("one more")
	one, none := bytesToSync(), bytesToSync()
	if one-none > all/50 || one <= none {
		t.Errorf("read %d bytes for all, %d for one change, and %d for none", all, one, none)
	}
	testenv.Equal(t, "fields, with none left behind", r.Do(t, "hlen", key), fmt.Sprint(override.PageCount+3))
	testenv.Equal(t, "lines for another process's changes", strings.Count(b.log.String(), "override set"), maxLogged+1)
}

func TestWhatRedisLosesIsPutBack(t *testing.T) {
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	fresh := func() string { return start(t, r.URL(), clock).blocked() }
	behind, ahead := start(t, r.URL(), clock), start(t, r.URL(), clock)
	behind.block("x", "y")
	ahead.unblock("y")

	r.Restart(t)
	testenv.Equal(t, "the first to notice", behind.synced(), "x y")
	testenv.Contains(t, behind.log.String(), "Redis had lost overrides")
	testenv.Equal(t, "one that knew more", ahead.synced(), "x")
	testenv.Equal(t, "the first again", behind.synced(), "x")
	testenv.Equal(t, "a new process", fresh(), "x")

	backup := r.Do(t, "dump", key)
	ahead.block("z")
	r.Do(t, "restore", key, "0", backup, "replace")
	ahead.synced()
	testenv.Equal(t, "after a failover that lost a change", fresh(), "x z")

	r.Do(t, "flushall")
	start(t, r.URL(), clock).block("quick")
	ahead.synced()
	testenv.Equal(t, "after a change to the empty Redis", fresh(), "quick x z")
	testenv.Equal(t, "the first, at last", behind.synced(), "quick x z")
}

func TestDamageIsNamedAndLiftsNothing(t *testing.T) {
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	p := start(t, r.URL(), clock)
	p.block("x")
	page := p.stored.Pages[override.PageOf("api", blockOf("x").Client)]
	for _, damage := range [][]string{
		{"hdel", key, page}, {"hset", key, page, "{}"},
		{"hset", key, "head", "[", "version", "2"}, {"set", key, "text"},
	} {
		r.Do(t, damage...)
		newcomer := start(t, r.URL(), clock)
		testenv.Equal(t, fmt.Sprint(damage, " is damage"), errors.Is(newcomer.change(), errDamaged), true)
		testenv.Contains(t, newcomer.log.String(), "until the key is deleted")
		_ = p.Sync(t.Context()) // It sees some of these.
		testenv.Equal(t, "the copy", p.blocked(), "x")

		r.Do(t, "del", key)
		p.synced()
		testenv.Equal(t, "once the key is deleted", newcomer.synced(), "x")
	}
}

func TestPermissions(t *testing.T) {
	r := testenv.StartRedis(t)
	r.Do(t, strings.Fields("acl setuser weir on >pw ~weir:* +eval +evalsha +mget +set +time")...)
	p := start(t, "redis://weir:pw@"+r.Addr, testenv.NewClock())
	for command := range strings.FieldsSeq(neededCommands) {
		testenv.Contains(t, fmt.Sprint(p.change(override.Change{After: blockOf("x")})), neededCommands)
		testenv.Equal(t, "without "+command, start(t, r.URL(), testenv.NewClock()).blocked(), "")
		r.Do(t, "acl", "setuser", "weir", command)
	}
	p.block("x")
	testenv.Equal(t, "warnings", strings.Count(p.log.String(), "WARN"), 1)
}

func TestAChangeFailsWhileRedisIsDown(t *testing.T) {
	r := testenv.StartRedis(t)
	p := start(t, r.URL(), testenv.NewClock())
	p.block("x")
	r.Kill()
	testenv.Equal(t, "unavailable",
		errors.Is(p.change(override.Change{After: blockOf("y")}), redisstore.ErrUnavailable), true)
	testenv.Equal(t, "the copy", p.blocked(), "x")
	testenv.Contains(t, start(t, r.URL(), testenv.NewClock()).log.String(),
		"no override is in force until Redis answers")
}

// format1 has each kind of override, and of client.
func format1() (changes []override.Change) {
	setAt := testenv.NewClock().Now().UTC()
	add := func(attribute, value string, e override.Effect) *override.Override {
		o := &override.Override{Domain: "api", Client: override.Client{Attribute: attribute, Value: value}, Effect: &e,
			SetAt: setAt}
		changes = append(changes, override.Change{After: o})
		return o
	}
	trial := add("user", "alice", override.Effect{Kind: override.Tier, Tier: "pro"})
	trial.Reason, trial.Expires = "trial <é>", setAt.Add(7*24*time.Hour)
	add("user", "acme", override.Effect{Kind: override.Rate, Rule: "plan", Limits: []engine.Limit{
		{Count: 5000, Window: time.Minute}, {Count: engine.MaxCount, Window: 1500 * time.Millisecond},
	}})
	add("user", "acme", override.Effect{Kind: override.Quota, Rule: "plan", Limits: []engine.Limit{
		{Algorithm: engine.FixedWindow, Count: 2e6, Period: engine.Month},
	}})
	add("user", "acme", override.Effect{Kind: override.Quota, Rule: "search"})
	add("ip", "2001:db8::/32", override.Effect{Kind: override.Deny})
	add("api_key", "sha256:1ec1c26b50d5d3c58d9583181af80766", override.Effect{Kind: override.Exempt})
	add("user", "\xff\n", override.Effect{Kind: override.Exempt, Rule: "login"})
	return changes
}

func TestFormat1Overrides(t *testing.T) {
	var fields map[string]string
	testenv.Must(t, yaml.Unmarshal([]byte(testenv.ReadFile(t, "testdata/format1.yaml")), &fields))
	r := testenv.StartRedis(t)
	clock := testenv.NewClock()
	writer := start(t, r.URL(), clock)
	writer.stored.Origin = "ORIGIN"
	testenv.Must(t, writer.change(format1()...))
	r.Do(t, "hset", key, "swept", "0")
	testenv.Equal(t, "written", fmt.Sprint(r.Client.HGetAll(t.Context(), key).Val()), fmt.Sprint(fields))
	testenv.Equal(t, "expiry", r.Do(t, "ttl", key), "-1")

	r.Do(t, "flushall")
	for field, value := range fields {
		r.Do(t, "hset", key, field, value)
	}
	read := start(t, r.URL(), clock).Current()
	testenv.Equal(t, "overrides", read.Len(), len(format1()))
	for _, c := range format1() {
		testenv.Equal(t, fmt.Sprint(c.After.Slot()), reflect.DeepEqual(read.At(c.After.Slot()), c.After), true)
	}
}
