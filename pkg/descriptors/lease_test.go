package descriptors

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestTheNearestLeaseApplies(t *testing.T) {
	const policy = `rules: [{name: a, limits: 1k/hour}, {name: b, limits: {quota: 1k/day}, lease: 250ms},
		{name: c, limits: 1k/hour, lease: 0}, {name: log, limits: {rate: 1k/s, algorithm: sliding_log}},
		{name: meter, meter: m, limits: 1k/hour}, {name: counted, count: {status: 401}, limits: 1k/hour},
		{name: banning, ban: {for: 1h}, limits: 1k/hour}, {name: small, limits: 143/day},
		{name: short, limits: 1k/s}]`
	const tree = `descriptors: [{key: a, rate_limit: {unit: day, requests_per_unit: 200}},
		{key: b, rate_limit: {unit: day, requests_per_unit: 200, lease: 250ms}},
		{key: c, rate_limit: {unit: day, requests_per_unit: 200, lease: 0}}]`
	for _, c := range []struct {
		body  string
		usual time.Duration
		want  string
	}{
		{policy, 0, "0s 250ms 0s 0s 0s 0s 0s 0s 0s"},
		{policy, time.Second, "1s 250ms 0s 0s 0s 0s 0s 0s 100ms"},
		{"lease: 2s, " + policy, time.Second, "2s 250ms 0s 0s 0s 0s 0s 0s 100ms"},
		{"lease: 0, " + policy, time.Second, "0s 250ms 0s 0s 0s 0s 0s 0s 0s"},
		{tree, 0, "0s 250ms 0s"},
		{tree, time.Second, "1s 250ms 0s"},
		{"lease: 2s, " + tree, time.Second, "2s 250ms 0s"},
		{"lease: 0, " + tree, time.Second, "0s 250ms 0s"},
	} {
		text := strings.ReplaceAll("{domain: api, "+c.body+"}", "\t", " ")
		config, err := Parse([]File{{Name: "f.yaml", Text: []byte(text)}}, Options{Lease: c.usual})
		testenv.Must(t, err)
		plan := planOf(t, config, callOf("a=1; b=1; c=1"))
		var leases []string
		for i := range plan.Checks {
			lease := rules.LeaseOf(&plan.Checks[i])
			testenv.Equal(t, "the lease that is shown", rules.DetailsOf(plan.Matches[i].Rule).Lease, lease)
			leases = append(leases, lease.String())
		}
		testenv.Equal(t, fmt.Sprint(text, ", by default ", c.usual), strings.Join(leases, " "), c.want)
	}
}

func TestLeasesThatAreWrongOrIdle(t *testing.T) {
	for _, value := range []string{"1", "true", "2m", "-1s", "[1s]", "soon", "500us"} {
		for _, text := range []string{
			"domain: api\nlease: %s\nrules: [{name: a, limits: 1k/hour}]",
			"domain: api\nrules: [{name: a, limits: 1k/hour, lease: %s}]",
			"domain: api\nlease: %s\ndescriptors: []",
			"domain: api\ndescriptors: [{key: a, rate_limit: {unit: day, requests_per_unit: 200, lease: %s}}]",
		} {
			_, err := parse(fmt.Sprintf(text, value))
			testenv.Contains(t, fmt.Sprint(err), "f.yaml:2: lease is", "from 1ms to 1m, such as 1s, or 0")
		}
	}
	for _, text := range []string{
		"rules: [{name: a, lease: 1s, limits: {rate: 1k/s, max_delay: 1s}}]",
		"rules: [{name: a, lease: 1s, limits: {concurrent: 5}}]",
		"rules: [{name: a, lease: 1s, meter: m, limits: 1k/hour}]",
		"rules: [{name: a, lease: 1s, ban: {for: 1h}, limits: 1k/hour}]",
		"rules: [{name: a, lease: 1s, limits: [143/hour, {rate: 1k/s, burst: 89}]}]",
		"descriptors: [{key: a, rate_limit: {unit: day, requests_per_unit: 200, algorithm: sliding_log, lease: 1s}}]",
	} {
		testenv.Contains(t, fmt.Sprint(mustParse(t, "domain: api\n"+text).Warnings), "f.yaml:2", "lease does nothing")
	}
}
