package ctl

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/operator/admin"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

const attributesHelp = `

Describe the request as key=value pairs: ip, method, path, host, user, api_key,
tier, and any others that the policy uses. For a descriptor file, the pairs are
one descriptor's entries, in order, and a lone + starts the next descriptor.`

// takeAttributes is for a command whose arguments describe a request.
func takeAttributes(cmd *cobra.Command) {
	cmd.Long += attributesHelp
	cmd.Args = needArgs("attributes such as user=alice")
	cmd.ValidArgsFunction = cobra.FixedCompletions(
		[]string{"ip=", "method=", "path=", "host=", "user=", "api_key=", "tier="},
		cobra.ShellCompDirectiveNoSpace|cobra.ShellCompDirectiveNoFileComp)
}

func explainCommand() *cobra.Command {
	var flags targetFlags
	cmd := &cobra.Command{
		Use:   "explain --config PATH key=value...",
		Short: "Say which rules a request meets, and why",
		Long: `Show a request's tier and why, each rule that applies with its limits, and for
each other rule the first field that did not match. It charges nothing. With no
--config, it asks a running server. With --config, it sees overrides only given --redis.`,
		Example: "  weirctl explain --config policy.yaml user=alice tier=pro method=GET path=/search",
		RunE: func(cmd *cobra.Command, attributes []string) error {
			e, err := flags.explain(cmd, inspect.Query{Domain: flags.config.domain, Attributes: attributes})
			if err != nil {
				return err
			}
			return show(cmd, e, func(p printer) { printExplanation(p, e) })
		},
	}
	flags.add(cmd)
	takeAttributes(cmd)
	return cmd
}

func (f *targetFlags) explain(cmd *cobra.Command, q inspect.Query) (e descriptors.Explanation, err error) {
	if f.asksServer() {
		return ask[descriptors.Explanation](cmd, f.server, posting(admin.ExplainPath, q))
	}
	if f.redisURL == "" {
		config, err := f.config.load()
		if err != nil {
			return e, err
		}
		return inspect.Explain(config, q)
	}
	err = f.direct(func(config *descriptors.Config, store *backend.Store) (err error) {
		if q.Overrides, err = readOverrides(cmd, store); err == nil {
			e, err = inspect.Explain(config, q)
		}
		return err
	})
	return e, err
}

func printOverridesMet(p printer, met []descriptors.OverrideExplanation) {
	for _, o := range met {
		line := fmt.Sprintf("Override: %s, %s", o.Client, o.Effect)
		if !o.Expires.IsZero() {
			line += ", until " + o.Expires.Format(time.RFC3339)
		}
		if o.Reason != "" {
			line += fmt.Sprintf(" (%s)", display.Whole(o.Reason))
		}
		if o.Problem != "" {
			line += "; it has no effect, since " + o.Problem
		}
		p.line("%s", line)
	}
}

func printExplanation(p printer, e descriptors.Explanation) {
	p.line("Domain: %s", e.Domain)
	if e.Tier != "" {
		p.line("Tier:   %s (%s)", e.Tier, e.TierReason)
	}
	if e.Exempt != "" {
		p.line("Exempt: %s", e.Exempt)
	}
	printOverridesMet(p, e.Overrides)
	p.line("\nRULE\tAPPLIES\tCLIENT\tDETAIL")
	for _, rule := range e.Rules {
		switch detail := strings.Join(rule.Limits, "; "); {
		case !rule.Applies:
			p.line("%s\tno\t-\t%s", rule.Name, rule.Reason)
		case detail != "" && rule.Reason != "":
			p.line("%s\tyes\t%s\t%s; %s", rule.Name, cmp.Or(rule.Client, "-"), detail, rule.Reason)
		default:
			p.line("%s\tyes\t%s\t%s", rule.Name, cmp.Or(rule.Client, "-"), detail+rule.Reason)
		}
	}
}
