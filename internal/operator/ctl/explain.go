package ctl

import (
	"cmp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/operator/admin"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

const attributesHelp = `

Describe the request as key=value pairs: ip, method, path, host, user, api_key,
tier, and any others that the policy uses. For a descriptor file, the pairs are
one descriptor's entries, in order, and a lone + starts the next descriptor.`

// requestFlags are those of a command that takes a request's attributes.
type requestFlags struct {
	config configFlags
	server adminFlags
}

func (f *requestFlags) add(cmd *cobra.Command) {
	f.config.add(cmd)
	f.server.add(cmd)
	cmd.MarkFlagsMutuallyExclusive("config", "admin")
	cmd.Long += attributesHelp
	cmd.Args = needArgs("attributes such as user=alice")
	cmd.ValidArgsFunction = cobra.FixedCompletions(
		[]string{"ip=", "method=", "path=", "host=", "user=", "api_key=", "tier="},
		cobra.ShellCompDirectiveNoSpace|cobra.ShellCompDirectiveNoFileComp)
}

func explainCommand() *cobra.Command {
	var flags requestFlags
	cmd := &cobra.Command{
		Use:   "explain --config PATH key=value...",
		Short: "Say which rules a request meets, and why",
		Long: `Show a request's tier and why, each rule that applies with its limits, and for
each other rule the first field that did not match. It charges nothing. With no
--config, it asks a running server.`,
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
	return cmd
}

func (f *requestFlags) explain(cmd *cobra.Command, q inspect.Query) (descriptors.Explanation, error) {
	if f.config.path == "" {
		return ask[descriptors.Explanation](cmd, f.server, admin.ExplainPath, &q)
	}
	config, err := f.config.load()
	if err != nil {
		return descriptors.Explanation{}, err
	}
	return inspect.Explain(config, q)
}

func printExplanation(p printer, e descriptors.Explanation) {
	p.line("Domain: %s", e.Domain)
	if e.Tier != "" {
		p.line("Tier:   %s (%s)", e.Tier, e.TierReason)
	}
	if e.Exempt != "" {
		p.line("Exempt: %s", e.Exempt)
	}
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
