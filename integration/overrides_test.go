package integration

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/weir-limiter/weir/internal/testing/kongtest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestOverridesThroughTheGateways(t *testing.T) {
	testenv.AvoidMidnight()
	const policy = "{domain: api, rules: [{name: plan, " +
		"limits: [1/hour, {quota: 2/day, overage: allow, report: true}]}]}"
	behindEveryGateway(t, policy, func(t *testing.T, s site) {
		ctl := func(words string) string { return weirctl(t, strings.Fields(words+" --admin "+s.admin)...) }
		request := "GET " + s.url + "/"
		expectAllowed(t, 1, 2, request, "From: 127.0.3.1")
		ctl("override set ip=127.0.3.1 --rate 5/hour --reason trial")
		expectAllowed(t, 4, 5, request, "From: 127.0.3.1")
		testenv.ExpectLines(t, ctl("usage ip=127.0.3.1"), "Override: ip=127.0.3.1, rate 5/hour for rule plan (trial)")

		ctl("override set ip=127.0.3.0/24 --deny --for 1h")
		blocked := expectAllowed(t, 0, 1, request, "From: 127.0.3.2")
		testenv.Contains(t, blocked.body, `"code":"blocked"`)
		testenv.Equal(t, "Retry-After is nearly an hour", len(blocked.Get("Retry-After")), len("3600"))
		testenv.Contains(t, ctl("explain ip=127.0.3.2"), "Override: ip=127.0.3.0/24, blocked, until 20")
		expectAllowed(t, 1, 1, request, "From: 127.0.4.2")
		ctl("override remove ip=127.0.3.0/24")
		expectAllowed(t, 1, 2, request, "From: 127.0.3.2")

		testenv.Equal(t, "report", ctl("report --csv"), `client,used,limit,overage
"ip=127.0.3.1",5,2,3
"ip=127.0.3.2",1,2,0
"ip=127.0.4.2",1,2,0
`)
	})
}

func TestKongReadsWhatOnlyOverridesName(t *testing.T) {
	onEveryKong(t, func(t *testing.T, g gateway) {
		const rule = "{name: r, by: [], limits: 1000/hour}"
		redis := testenv.StartRedis(t)
		config := tempFile(t, "{domain: api, rules: ["+rule+"]}")
		file := testenv.WriteFile(t, t.TempDir(), "blocked.csv",
			"client;deny\nuser=alice;x\nip=127.0.5.1;x\nteam=red;x")
		weirctl(t, "override", "import", file, "--config", config, "--redis", redis.URL())

		// Even the entry's first request is blocked.
		g.configure(entries{"": with(onRedis(redis, inline("api", rule)), "attributes",
			object{"team": "header:X-Team"})})
		request := "GET " + g.url + "/"
		expectAllowed(t, 0, 1, request, "Host: auth.test", "apikey: demo-alice")
		expectAllowed(t, 0, 1, request, "Host: auth.test", "apikey: demo-bob", "From: 127.0.5.1")
		expectAllowed(t, 0, 1, request, "Host: auth.test", "apikey: demo-bob", "X-Team: red")
		expectAllowed(t, 1, 1, request, "Host: auth.test", "apikey: demo-bob", "X-Team: blue")
	})
}

func TestAnOverrideReachesEveryProcess(t *testing.T) {
	const rule = "{name: r, by: ip, limits: 1m/hour}"
	config := tempFile(t, "{domain: api, rules: ["+rule+"]}")
	sentinel := testenv.StartSentinel(t)
	first := startServer(t, "--config", config, "--redis", sentinel.URL())
	second := startServer(t, "--config", config, "--redis", sentinel.URL())
	conn := second.dial(t, nil)
	prefix := testenv.ShortDir(t)
	startPlugin(t, prefix)
	peer := kongtest.Start(t, prefix+"/weir.socket")
	peer.Configure(entries{"": with(inline("api", rule), "redis_url", sentinel.URL())})

	isBlocked := func(ip string) string {
		return fmt.Sprint(passes(t, conn, 1, "ip="+ip) == 0,
			send(t, "GET "+peer.URL+"/", "From: "+ip).status != http.StatusOK)
	}
	block := func(ip string) {
		testenv.Equal(t, ip+" at first", isBlocked(ip), "false false")
		first.Await(t, "a master", func() bool {
			args := []string{"override", "set", "ip=" + ip, "--deny", "--admin", first.admin}
			return testenv.Start(t, []string{"GORACE=atexit_sleep_ms=0"}, binary(t, "weirctl"), args...).Wait(t) == 0
		})
		second.Await(t, "the block", func() bool { return isBlocked(ip) == "true true" })
	}
	block("127.0.6.1")
	sentinel.Master.Kill()
	testenv.Equal(t, "during the outage", isBlocked("127.0.6.1"), "true true")
	block("127.0.6.2")

	sentinel.Replica.Do(t, "flushall")
	first.Await(t, "a process to put them back", func() bool {
		testenv.Equal(t, "with Redis empty", isBlocked("127.0.6.1"), "true true")
		return sentinel.Replica.Client.HExists(t.Context(), "weir:overrides:1:{cMO}", "head").Val()
	})
	first.Await(t, "the warning", func() bool {
		isBlocked("127.0.6.1") // The plugin logs with a request.
		return strings.Contains(first.String()+second.String()+peer.Log.String(), "Redis had lost overrides")
	})
	newcomer := startServer(t, "--config", config, "--redis", sentinel.URL(), patient)
	testenv.Equal(t, "passes at a new server", passes(t, newcomer.dial(t, nil), 1, "ip=127.0.6.1"), 0)
}

func TestAPolicyThatOrphansOverridesSaysSo(t *testing.T) {
	config := tempFile(t, "{domain: api, rules: [{name: r, limits: 1/hour, tiers: {gold: 9/hour}}]}")
	s := startServer(t, "--config", config)
	testenv.Contains(t, weirctl(t, "override", "set", "user=a", "--tier", "gold", "--admin", s.admin),
		"will not outlast")
	testenv.Must(t, os.WriteFile(config, []byte("{domain: api, rules: [{name: r, limits: 2/hour}]}"), 0o644))
	s.AwaitLog(t, `overrides=1 problem="there is no tier \"gold\""`)
	s.awaitMetric(t, `weir_overrides{domain="api",state="orphaned"} 1`)
	testenv.ExpectLines(t, weirctl(t, "status", "--admin", s.admin), "Overrides 0 in force, 1 orphaned")
	testenv.Contains(t, weirctl(t, "override", "list", "--orphaned", "--admin", s.admin),
		"tier gold (no effect: there is no")
	testenv.Equal(t, "passes", passes(t, s.dial(t, nil), 5, "user=a"), 2)
	backup := weirctl(t, "override", "list", "--csv", "--admin", s.admin)
	testenv.Contains(t, backup, "left out 1 orphaned override")
	testenv.Omits(t, backup, "gold")

	testenv.Must(t, os.WriteFile(config, []byte("{domain: web, rules: [{name: r, limits: 2/hour}]}"), 0o644))
	s.AwaitLog(t, `there is no domain \"api\" here`)
}

func TestPermissionsOfAnOlderUserAndOfTheManual(t *testing.T) {
	config := tempFile(t, "{domain: api, rules: [{name: r, limits: {quota: 2/year, report: true}}]}")
	redis := testenv.StartRedis(t)
	url := "redis://weir:PASSWORD@" + redis.Addr
	direct := func(words string) string {
		return weirctl(t, append(strings.Fields(words), "--config", config, "--redis", url)...)
	}
	redis.Do(t, strings.Fields(
		"acl setuser weir on >PASSWORD ~weir:* +eval +evalsha +mget +set +time +info +select +asking")...)
	s := startServer(t, "--config", config, "--redis", url, patient)
	conn := s.dial(t, nil)
	testenv.Equal(t, "passes", passes(t, conn, 3, "user=a"), 2)
	testenv.Contains(t, direct("reset user=a"), "cannot read overrides", "yes")
	testenv.Equal(t, "lines that say what to add", strings.Count(s.String(), "give the"), 2)
	testenv.Omits(t, s.String(), "Redis is down")

	acl := firstGroups(`(?m)^(ACL SETUSER .*)`, testenv.ReadFile(t, testenv.Root("docs", "redis.md")))[0]
	redis.Do(t, strings.Fields(acl)...)
	testenv.Equal(t, "passes", passes(t, conn, 1, "user=b"), 1)
	testenv.Contains(t, direct("override set user=b --quota 5/year"), "quota 5/year for rule r")
	testenv.Contains(t, direct("explain user=b"), "5 per calendar year")
	testenv.Contains(t, direct("report --csv"), `"user=b",1,2,0`)
}

func TestAReportEqualsWhatTwoServersAdmitted(t *testing.T) {
	testenv.AvoidMidnight()
	config := tempFile(t, `{domain: api, rules: [{name: everyone, by: [], limits: {quota: 700/day}},
		{name: plan, tiers: {anonymous: {quota: 50/month}, pro: {quota: 100/month, overage: allow, report: true}}}]}`)
	url := testenv.StartCluster(t).URL()
	var admitted [4]atomic.Int64
	var callers sync.WaitGroup
	var admin string
	for range 2 {
		s := startServer(t, "--config", config, "--redis", url, patient)
		admin = s.admin
		conn := s.dial(t, nil)
		for user := range admitted {
			admitted[user].Add(int64(passes(t, conn, 1, fmt.Sprint("tier=pro user=", user))))
			callers.Go(func() {
				admitted[user].Add(int64(passes(t, conn, 40, fmt.Sprint("user=", user))))
				admitted[user].Add(int64(passes(t, conn, 100, fmt.Sprint("tier=pro user=", user))))
			})
		}
	}
	callers.Wait()
	direct := weirctl(t, "report", "--csv", "--config", config, "--redis", url)
	for user := range admitted {
		testenv.Contains(t, direct, fmt.Sprintf(`"user=%d",%d,`, user, admitted[user].Load()))
	}
	testenv.Equal(t, "through a server", weirctl(t, "report", "--csv", "--admin", admin), direct)
	testenv.Contains(t, weirctl(t, "report", "--admin", admin), "4 clients used 700, of which")
}

func TestStatusPageBlocksRaisesAndUndoes(t *testing.T) {
	const user = `user=<img/src/onerror=document.title='hacked'>,"x"`
	config := tempFile(t, "{domain: api, rules: [{name: plan, limits: 1/hour, tiers: {pro: 50/hour}}]}")
	s := startServer(t, "--config", config, "--admin-token", "t0ken")
	ctl := func(args ...string) string {
		return weirctl(t, append(args, "--admin", s.admin, "--token", "t0ken")...)
	}
	ctl("override", "set", user, "--rate", "2/hour", "--reason", "<b>contract</b>")
	conn := s.dial(t, nil)
	testenv.Equal(t, "passes at first", passes(t, conn, 5, user), 2)

	page := openPage(t, s.admin)
	page.awaitText("overrides", "--admin-token")
	page.run(chromedp.SendKeys(chromedp.ID("token"), "t0ken\r"))
	page.awaitText("overrides", "<b>contract</b>")
	page.awaitText("override-count", "will not outlast")

	page.press("top", "Raise")
	page.awaitText("existing", "rate 2/hour")
	page.run(chromedp.SendKeys(chromedp.ID("change-rate"), "lots\r"))
	page.awaitText("change-error", "expected COUNT/PERIOD")
	page.evaluate(`document.getElementById("change-rate").value = "4/hour"`)
	page.press("dialog", "Raise")
	page.awaitText("overrides", "rate 4/hour")
	page.awaitText("notice", "will not come back")
	testenv.Equal(t, "passes when raised", passes(t, conn, 5, user), 2)
	page.press("notice", "Undo")
	page.awaitText("overrides", "rate 2/hour")
	page.awaitText("overrides", "<b>contract</b>")

	page.press("top", "Block")
	page.press("dialog", "Block")
	page.awaitText("overrides", "blocked")
	testenv.Contains(t, ctl("explain", user), "blocked, until")
	page.press("notice", "Undo")
	page.awaitText("notice", "Undone")
	testenv.Omits(t, ctl("explain", user), "blocked")

	page.press("overrides", "Remove")
	page.awaitText("overrides", "There are none")
	page.press("notice", "Undo")
	page.awaitText("overrides", "rate 2/hour")

	page.press("overrides", "Remove")
	page.awaitText("overrides", "There are none")
	ctl("override", "set", user, "--rate", "9/hour")
	page.press("notice", "Undo")
	page.awaitText("notice", "changed again")
	testenv.Equal(t, "title and injected elements",
		page.evaluate(`[document.title, document.querySelectorAll("body img, body b").length]`), "Weir,0")
}
