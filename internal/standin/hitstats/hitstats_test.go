package hitstats

import (
	"context"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/prometheus/statsd_exporter/pkg/clock"

	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

const config = `{domain: api, descriptors: [
	{key: plan, value: free, descriptors: [{key: user, rate_limit: {unit: day, requests_per_unit: 10}}]},
	{key: ip, detailed_metric: true, shadow_mode: true, rate_limit: {unit: day, requests_per_unit: 1}}]}`

func count(t *testing.T, r *limitertest.Rig, s *Stats, attributes string, hits uint32) {
	call := limitertest.Call(attributes)
	call.Hits = hits
	s.CountAnswer(call, r.Decide(t.Context(), call), nil)
}

func counted(t *testing.T, opts Options) *Stats {
	opts.NearLimitRatio = 0.8
	r := limitertest.New(t, config)
	opts.PrometheusAddr = "unused"
	s := New(opts, r.Logger())
	for _, hits := range []uint32{7, 2, 4, 1} {
		count(t, r, s, "plan=free user=u; ip=192.0.2.1", hits)
		s.CountGRPC(3 * time.Millisecond)
	}
	s.CountLoad(nil)
	return s
}

func scrape(s *Stats) string { return limitertest.Get(promhttp.HandlerFor(s, promhttp.HandlerOpts{})) }

func TestPrometheusNames(t *testing.T) {
	const prefix, free = "ratelimit_service_", `{domain="api",key1="plan_free",key2="user"} `
	testenv.ExpectLines(t, scrape(counted(t, Options{})),
		prefix+"rate_limit_total_hits"+free+"14",
		prefix+"rate_limit_within_limit"+free+"9",
		prefix+"rate_limit_near_limit"+free+"2",
		prefix+"rate_limit_over_limit"+free+"4",
		prefix+`rate_limit_shadow_mode{domain="api",key1="ip_192_0_2_1"} 13`,
		prefix+`total_requests{grpc_method="ShouldRateLimit"} 4`,
		prefix+`response_time_seconds_bucket{grpc_method="ShouldRateLimit",le="0.005"} 4`,
		prefix+`should_rate_limit_error{err_type="redis_error"} 0`,
		prefix+"config_load_success 1")
}

func TestMapperFile(t *testing.T) {
	got := scrape(counted(t, Options{MapperFile: testenv.WriteFile(t, t.TempDir(), "mapper.yaml", `
mappings:
  - {match: "ratelimit.service.rate_limit.*.*.*.over_limit", name: refused, labels: {plan: $2}}
  - {match: ".", match_type: regex, action: drop, name: dropped}`)}))
	testenv.ExpectLines(t, got, `refused{plan="plan_free"} 4`)
	testenv.Omits(t, got, "ratelimit_")
}

func TestMapperKeys(t *testing.T) {
	timer := func(keys string) string {
		return `mappings: [{match: "ratelimit_server.*.response_time", name: took, ` + keys + "}]"
	}
	for _, c := range []struct{ mapper, want string }{
		{timer("timer_type: histogram"), `took_bucket{le="5"} 4`},
		{timer("timer_type: histogram, buckets: [2, 4]"), `took_bucket{le="4"} 4`},
		{timer("observer_type: histogram, scale: 0.5"), "took_sum 6"},
		{timer("help: Time taken., made_up: 1"), "# HELP took Time taken."},
		{timer("labels: {method: $1}"), `took{method="ShouldRateLimit",quantile="0.9"} 3`},
		{timer("timer_type: summary, quantiles: [{quantile: 0.75}]"), `took{quantile="0.75"} 3`},
		{
			"defaults: {timer_type: histogram, buckets: [7]}",
			`ratelimit_server_ShouldRateLimit_response_time_bucket{le="7"} 4`,
		},
		{"", "ratelimit_service_rate_limit_api_plan_free_user_over_limit 4"},
	} {
		file := testenv.WriteFile(t, t.TempDir(), "mapper.yaml", c.mapper)
		testenv.Contains(t, "\n"+scrape(counted(t, Options{MapperFile: file})), "\n"+c.want+"\n")
	}
}

func TestMapperExpiresIdleSeries(t *testing.T) {
	fake := &clock.Clock{Instant: time.Unix(0, 0)}
	clock.ClockInstance = fake
	defer func() { clock.ClockInstance = nil }()
	s := counted(t, Options{MapperFile: testenv.WriteFile(t, t.TempDir(), "mapper.yaml", "defaults: {ttl: 1m}")})
	testenv.Contains(t, scrape(s), "over_limit 4", "config_load_success 1")

	fake.Instant = fake.Instant.Add(2 * time.Minute)
	s.CountLoad(nil)
	got := scrape(s)
	testenv.Contains(t, got, "config_load_success 2", "response_time_count 4")
	testenv.Omits(t, got, "over_limit")
}

func TestUnusableMapperIsLoggedAndSkipped(t *testing.T) {
	dir := t.TempDir()
	for _, file := range []string{dir + "/absent", testenv.WriteFile(t, dir, "bad", "mappings: [{match: a}]")} {
		r := limitertest.New(t, config)
		s := New(Options{PrometheusAddr: "unused", MapperFile: file}, r.Logger())
		testenv.Contains(t, r.Log.String(), "PROMETHEUS_MAPPER_YAML cannot be used", file)
		testenv.Contains(t, scrape(s), "ratelimit_service_response_time_seconds_bucket")
	}
}

func TestFlatNamesAndRefunds(t *testing.T) {
	r := limitertest.New(t, `{domain: api, descriptors: [{key: a.b, value: c.d, descriptors: [
		{key: fixed, rate_limit: {unit: day, requests_per_unit: 9}},
		{key: host, detailed_metric: true, rate_limit: {unit: day, requests_per_unit: 9}}]}]}`)
	s := New(Options{PrometheusAddr: "unused", FlatNames: true}, r.Logger())
	count(t, r, s, "a.b=c.d fixed=x.y; a.b=c.d host=shop.example", 1)
	refund := limitertest.Call("a.b=c.d fixed=x.y")
	refund.Descriptors[0].Refund = true
	s.CountAnswer(refund, r.Decide(t.Context(), refund), nil)

	const prefix = "ratelimit_service_rate_limit_"
	testenv.ExpectLines(t, scrape(s),
		prefix+`total_hits{domain="api",key1="a_b_c_d",key2="fixed"} 1`,
		prefix+`total_hits{domain="api",key1="a_b_c_d",key2="host_shop_example"} 1`,
		prefix+`total_negative_hits{domain="api",key1="a_b_c_d",key2="fixed"} 1`)
}

func TestNamesFromRequestsAreCapped(t *testing.T) {
	r := limitertest.New(t, config)
	s := New(Options{PrometheusAddr: "unused"}, r.Logger())
	count(t, r, s, "ip=a|c\xff\x01"+strings.Repeat("x", 9000), 1)
	for i := range MaxRequestNames + 99 {
		count(t, r, s, fmt.Sprint("ip=", i), 1)
	}
	got := scrape(s)
	testenv.Equal(t, "series", strings.Count(got, "\nratelimit_service_rate_limit_total_hits"), MaxRequestNames+1)
	testenv.Contains(t, got, `total_hits{domain="api",key1="ip"} 100`)
	testenv.Omits(t, limitertest.Get(s), "|", "\xff", "\x01", strings.Repeat("x", 300))
}

func TestStatsD(t *testing.T) {
	stream, err := net.Listen("tcp", "127.0.0.1:0")
	testenv.Must(t, err)
	defer stream.Close()
	datagrams, err := net.ListenPacket("udp", "127.0.0.1:0")
	testenv.Must(t, err)
	defer datagrams.Close()
	done, cancel := context.WithCancel(t.Context())
	cancel() // So that it pushes once.
	log := limitertest.New(t, config).Logger()
	opts := Options{StatsDAddr: stream.Addr().String(), FlushInterval: time.Hour, Tags: map[string]string{"zone": "eu"}}

	counted(t, opts).PushStatsD(done, log)
	conn, err := stream.Accept()
	testenv.Must(t, err)
	defer conn.Close()
	text, err := io.ReadAll(conn)
	testenv.Must(t, err)
	testenv.Contains(t, string(text), "ratelimit.service.rate_limit.api.plan_free.user.over_limit.__zone=eu:4|c\n",
		"ShouldRateLimit.response_time.__zone=eu:3|ms|@0.24999")

	opts.StatsDAddr = datagrams.LocalAddr().String()
	opts.UDP = true
	opts.DogStatsD = true
	counted(t, opts).PushStatsD(done, log)
	packet := make([]byte, maxPacket)
	n, _, err := datagrams.ReadFrom(packet)
	testenv.Must(t, err)
	testenv.Contains(t, string(packet[:n]), "user.over_limit:4|c|#zone:eu\n")
}
