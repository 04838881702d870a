package ctl

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/operator/admin"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A counterCommand reads or resets counters, through a server or directly.
type counterCommand struct {
	targetFlags
	rules []string

	route string
	act   func(context.Context, *descriptors.Config, engine.Store, inspect.Query) (inspect.Report, error)
	print func(printer, inspect.Report)
}

func usageCommand() *cobra.Command {
	c := &counterCommand{route: admin.UsagePath, act: inspect.Usage, print: printUsage}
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
	c := &counterCommand{route: admin.ResetPath, act: inspect.Reset, print: printReset}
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
	takeAttributes(cmd)
	cmd.Flags().StringArrayVar(&c.rules, "rule", nil, "only the rule with this `NAME`; may be repeated")
	cmd.RunE = func(cmd *cobra.Command, attributes []string) error {
		report, err := c.run(cmd, inspect.Query{Domain: c.config.domain, Attributes: attributes, Rules: c.rules})
		if err != nil {
			return err
		}
		return show(cmd, report, func(p printer) {
			if report.Tier != "" {
				p.line("Tier: %s", report.Tier)
			}
			printOverridesMet(p, report.Overrides)
			if report.Tier != "" || len(report.Overrides) > 0 {
				p.line("")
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

func (c *counterCommand) run(cmd *cobra.Command, q inspect.Query) (report inspect.Report, err error) {
	if c.asksServer() {
		return ask[inspect.Report](cmd, c.server, posting(c.route, q))
	}
	err = c.direct(func(config *descriptors.Config, store *backend.Store) (err error) {
		if q.Overrides, err = readOverrides(cmd, store); err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), requestTimeout)
		defer cancel()
		report, err = c.act(ctx, config, store, q)
		return err
	})
	return report, err
}

func printUsage(p printer, report inspect.Report) {
	p.line("RULE\tCLIENT\tLIMIT\tUSED\tLEFT\tFULL IN")
	for _, c := range report.Counters {
		used := fmt.Sprint(c.Used)
		if c.Overage > 0 {
			used += fmt.Sprintf(" (%d over)", c.Overage)
		}
		if c.LeaseSeconds > 0 {
			used += "*"
		}
		p.line("%s\t%s\t%s\t%s\t%d\t%v", c.Rule, c.Client, c.Description, used, c.Remaining,
			time.Duration(c.ResetSeconds)*time.Second)
	}
	if slices.ContainsFunc(report.Counters, func(c inspect.Counter) bool { return c.LeaseSeconds > 0 }) {
		p.line("\n* Leased: this may include what other processes hold and have not spent.")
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
