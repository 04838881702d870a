package ctl

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/operator/accesslog"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/internal/operator/replay"
	"github.com/weir-limiter/weir/pkg/engine"
)

func replayCommand() *cobra.Command {
	var config configFlags
	var lists []string
	var clients uint
	var hops uint8
	var opts replay.Options
	cmd := &cobra.Command{
		Use:   "replay --config PATH LOG...",
		Short: "Rehearse a policy on access logs",
		Long: `Run access logs through a policy, on the logs' own clock, and report whom it
would have denied and how near each rule comes to its limit. It touches no server.

It reads the logs of Envoy, Istio, Kong, nginx, Apache, Caddy, Traefik, HAProxy,
AWS's load balancers, CloudFront and Cloudflare, and JSON lines. They may be
gzipped, or have a prefix from kubectl, Docker or syslog. Several logs are merged
by time. With no LOG, or for -, it reads standard input.`,
		Example: `  weirctl replay --config policy.yaml access.log access.log.1.gz
  kubectl logs deploy/envoy | weirctl replay --config policy.yaml --json`,
		RunE: func(cmd *cobra.Command, paths []string) (err error) {
			if config.path == "" {
				return errors.New("name the policy to rehearse with --config PATH")
			}
			if opts.Config, err = config.load(); err != nil {
				return err
			}
			if opts.Domain, err = inspect.ChooseDomain(opts.Config, config.domain); err != nil {
				return err
			}
			for _, list := range lists {
				descriptor, err := replay.ParseDescriptor(list)
				if err != nil {
					return err
				}
				opts.Descriptors = append(opts.Descriptors, descriptor)
			}
			opts.TrustedHops = int(hops)
			opts.Clients = int(min(clients, 1e6))
			report, err := runReplay(cmd, opts, paths)
			if err != nil {
				return err
			}
			if bad := report.FirstUnreadable; report.Requests == 0 && bad != nil {
				return fmt.Errorf("%s:%d: no line is a request in a format that weirctl replay --help lists, "+
					"or JSON with a time and a path or an address; the first is: %s", bad.File, bad.Line, bad.Text)
			}
			return show(cmd, report, func(p printer) { printReplay(p, report) })
		},
	}
	config.add(cmd)
	cmd.Flags().StringArrayVar(&lists, "descriptor", nil,
		"for a descriptor file, one descriptor's `ENTRIES`, joined by commas: "+
			"each is KEY, KEY=FIELD or KEY=value:TEXT; may be repeated")
	cmd.Flags().Uint8Var(&hops, "trusted-hops", 0, "there are `N` HTTP proxies in front of the one that logged")
	cmd.Flags().UintVarP(&clients, "limit", "n", 10, "list the `N` clients hit hardest")
	cmd.Flags().IntVar(&opts.MaxCounters, "max-counters", engine.DefaultMaxCounters,
		"keep at most `N` counters in memory")
	return cmd
}

func runReplay(cmd *cobra.Command, opts replay.Options, paths []string) (replay.Report, error) {
	if len(paths) == 0 {
		if isTerminal(cmd.InOrStdin()) {
			return replay.Report{}, errors.New("name a log, or pipe one in")
		}
		paths = []string{"-"}
	}
	var bar progress
	var inputs []accesslog.Input
	for _, path := range paths {
		if path == "-" {
			inputs = append(inputs, accesslog.Input{Name: "stdin", Reader: bar.watch(cmd.InOrStdin())})
			continue
		}
		file, err := os.Open(path)
		if err != nil {
			return replay.Report{}, err
		}
		defer file.Close()
		inputs = append(inputs, accesslog.Input{Name: path, Reader: bar.watch(file)})
	}
	if isTerminal(cmd.ErrOrStderr()) {
		defer bar.draw(cmd.ErrOrStderr())()
	}
	return replay.Run(cmd.Context(), opts, inputs)
}

func printReplay(p printer, r replay.Report) {
	share := func(n int64) string { return fmt.Sprintf("%d (%.1f%%)", n, 100*float64(n)/float64(max(r.Requests, 1))) }
	if r.Requests == 0 {
		p.line("The logs hold no requests.")
		return
	}
	printGaps(p, r)
	p.line("Requests\t%d, from %s to %s", r.Requests, r.From.Format(time.RFC3339), r.To.Format(time.RFC3339))
	p.line("Allowed\t%s, of which %d exempt and %d matched no rule", share(r.Allowed), r.Exempt, r.Unmatched)
	p.line("Denied\t%s", share(r.Denied))
	if len(r.Leased) > 0 {
		p.line("Leased\t%s, replayed as if exact", plural(len(r.Leased), "rule"))
	}
	if r.Late > 0 {
		p.line("Late\t%d, too far out of order to be decided at their own time", r.Late)
	}
	if bad := r.FirstUnreadable; bad != nil {
		p.line("Unreadable\t%s, the first at %s:%d: %s", plural(r.Unreadable, "line"), bad.File, bad.Line, bad.Text)
	}
	p.line("\nRULE\tREQUESTS\tDENIED\tP50 USE\tP99 USE\tPEAK USE")
	for _, rule := range r.Rules {
		denied := fmt.Sprint(rule.Denied)
		if rule.ShadowDenied > 0 {
			denied += fmt.Sprintf(" (%d in shadow)", rule.ShadowDenied)
		}
		p.line("%s\t%d\t%s\t%d%%\t%d%%\t%d%%", rule.Name, rule.Requests, denied, rule.P50, rule.P99, rule.Peak)
	}
	p.line("")
	printClients(p, r.Clients)
}

func printGaps(p printer, r replay.Report) {
	warned := false
	warn := func(format string, args ...any) {
		p.line("Warning: "+format+".", args...)
		warned = true
	}
	for _, gap := range r.Missing {
		switch {
		case gap.Attribute == rules.AttrClient:
			warn("%d of %d requests have no address, user or API key, so they share one counter",
				gap.Requests, r.Requests)
		case gap.Counted:
			warn("%d of %d requests have no %s, which a limit counts by", gap.Requests, r.Requests, gap.Attribute)
		default:
			warn("the logs give no %s, so what the policy says of it was not rehearsed", gap.Attribute)
		}
	}
	for _, descriptor := range r.Idle {
		warn("--descriptor %s never met a rate_limit; check it against the file", descriptor)
	}
	if r.LackHops > 0 {
		warn("%d of %d requests have too few addresses in X-Forwarded-For for --trusted-hops, "+
			"so they are counted under the nearest proxy's", r.LackHops, r.Requests)
	}
	if r.LackStatus > 0 {
		warn("the logs give no status for %s that a rule counts by status", plural(r.LackStatus, "request"))
	}
	for _, rule := range r.Metered {
		warn("logs do not charge a meter, so rule %s was not rehearsed", rule)
	}
	for _, rule := range r.Concurrent {
		warn("logs do not show what was in flight, so the concurrent limit of rule %s was not rehearsed", rule)
	}
	if warned {
		p.line("")
	}
}
