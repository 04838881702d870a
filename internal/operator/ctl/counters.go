package ctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/operator/admin"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
	"github.com/weir-limiter/weir/pkg/redisstore"
)

// A counterCommand reads or resets counters, through a server or directly.
type counterCommand struct {
	requestFlags
	redisURL, keyPrefix string
	rules               []string

	route  string
	direct func(context.Context, *descriptors.Config, engine.Store, inspect.Query) (inspect.Report, error)
	print  func(printer, inspect.Report)
}

func usageCommand() *cobra.Command {
	c := &counterCommand{route: admin.UsagePath, direct: inspect.Usage, print: printUsage}
	return c.attach(&cobra.Command{
		Use:   "usage key=value...",
		Short: "Show what is left of each limit that a request meets",
		Long: `Show what is left of each limit that such a request meets. It charges nothing.
It asks a server or, given --config and --redis, reads Redis itself.`,
		Example: `  weirctl usage --admin 127.0.0.1:6070 user=alice tier=pro
  weirctl usage --config policy.yaml --redis redis://127.0.0.1:6379 user=alice`,
	})
}

func resetCommand() *cobra.Command {
	c := &counterCommand{route: admin.ResetPath, direct: inspect.Reset, print: printReset}
	return c.attach(&cobra.Command{
		Use:   "reset key=value...",
		Short: "Give a client a fresh start",
		Long: `Reset each limit that such a request meets. A counter that is shared with other
clients is left alone, unless --rule names its rule. It asks a server or, given
--config and --redis, writes to Redis itself.`,
		Example: `  weirctl reset user=alice
  weirctl reset --rule login ip=192.0.2.7 method=POST path=/auth/login`,
	})
}

func (c *counterCommand) attach(cmd *cobra.Command) *cobra.Command {
	c.add(cmd)
	cmd.Flags().StringVar(&c.redisURL, "redis", "", "with --config, the `URL` of Redis (default: $WEIR_REDIS)")
	cmd.Flags().StringVar(&c.keyPrefix, "key-prefix", "",
		"with --redis, the `TEXT` before every key (default: $WEIR_KEY_PREFIX)")
	cmd.Flags().StringArrayVar(&c.rules, "rule", nil, "only the rule with this `NAME`; may be repeated")
	cmd.RunE = func(cmd *cobra.Command, attributes []string) error {
		report, err := c.run(cmd, inspect.Query{Domain: c.config.domain, Attributes: attributes, Rules: c.rules})
		if err != nil {
			return err
		}
		return show(cmd, report, func(p printer) {
			if report.Tier != "" {
				p.line("Tier: %s\n", report.Tier)
			}
			if len(report.Counters) == 0 {
				p.line("Such a request meets no limit; weirctl explain shows why.")
			} else {
				c.print(p, report)
			}
		})
	}
	return cmd
}

func (c *counterCommand) run(cmd *cobra.Command, q inspect.Query) (inspect.Report, error) {
	url := cmp.Or(c.redisURL, os.Getenv("WEIR_REDIS"))
	switch {
	case c.config.path == "" && c.redisURL == "":
		return ask[inspect.Report](cmd, c.server, c.route, &q)
	case c.config.path == "" || url == "":
		return inspect.Report{}, errors.New("--config and --redis go together; " +
			"for counters in a server's memory, use --admin")
	}
	config, err := c.config.load()
	if err != nil {
		return inspect.Report{}, err
	}
	store, err := redisstore.New(url, redisstore.Options{
		Timeout:   2 * time.Second,
		KeyPrefix: cmp.Or(c.keyPrefix, os.Getenv("WEIR_KEY_PREFIX")),
	})
	if err != nil {
		return inspect.Report{}, err
	}
	defer store.Close()
	ctx, cancel := context.WithTimeout(cmd.Context(), requestTimeout)
	defer cancel()
	return c.direct(ctx, config, store, q)
}

func printUsage(p printer, report inspect.Report) {
	p.line("RULE\tCLIENT\tLIMIT\tUSED\tLEFT\tFULL IN")
	for _, c := range report.Counters {
		used := fmt.Sprint(c.Used)
		if c.Overage > 0 {
			used += fmt.Sprintf(" (%d over)", c.Overage)
		}
		p.line("%s\t%s\t%s\t%s\t%d\t%v", c.Rule, c.Client, c.Description, used, c.Remaining,
			time.Duration(c.ResetSeconds)*time.Second)
	}
}

func printReset(p printer, report inspect.Report) {
	p.line("RULE\tCLIENT\tLIMIT\tWAS USED\tRESET")
	for _, c := range report.Counters {
		outcome := "no: shared"
		if c.Cleared {
			outcome = "yes"
		}
		p.line("%s\t%s\t%s\t%d\t%s", c.Rule, c.Client, c.Description, c.Used, outcome)
	}
	if slices.ContainsFunc(report.Counters, func(c inspect.Counter) bool { return !c.Cleared }) {
		p.line("\nTo reset a shared counter, name its rule with --rule.")
	}
}
