package settings

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestFlagsBeatVariables(t *testing.T) {
	env := map[string]string{
		"WEIR_CONFIG":        "env.yaml",
		"WEIR_REDIS_TIMEOUT": "1s",
		"WEIR_SHADOW":        "true",
		"WEIR_VERSION":       "v1",
	}
	s := Default()
	testenv.Must(t,
		s.Parse([]string{"-config", "flag.yaml", "--log-level=debug"}, func(name string) string { return env[name] }))
	if s.Config != "flag.yaml" || s.Store.RedisTimeout != time.Second || !s.Shadow || s.LogLevel.String() != "DEBUG" {
		t.Errorf("got %+v", s)
	}
}

func TestBadSettings(t *testing.T) {
	for args, want := range map[string]string{
		"policy.yaml":         "--config PATH",
		"--confg x":           "unknown flag",
		"--redis-timeout 100": "--redis-timeout",
		"--lease 1":           "expected a time from 1ms to 1m",
		"--replicas 0":        "expected 1 or more",
		"--log-format xml":    "expected text or json",
		"--tracing zipkin":    "expected http or grpc",
	} {
		s := Default()
		testenv.Contains(t, fmt.Sprint(s.Parse(strings.Fields(args), func(string) string { return "" })), want)
	}
	s := Default()
	testenv.Contains(t,
		fmt.Sprint(s.Parse(nil, func(name string) string { return map[string]string{"WEIR_REPLICAS": "two"}[name] })),
		`WEIR_REPLICAS is "two"`)
}

func TestEveryFlagIsInTheManual(t *testing.T) {
	manual := testenv.ReadFile(t, testenv.Root("docs", "server.md"))
	s := Default()
	s.flags().VisitAll(func(f *pflag.Flag) {
		if !strings.Contains(manual, "`--"+f.Name+"`") {
			t.Errorf("docs/server.md lacks --%s", f.Name)
		}
	})
}
