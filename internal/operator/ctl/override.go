package ctl

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/operator/admin"
	"github.com/weir-limiter/weir/internal/operator/overrides"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

func overrideCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "override",
		Short: "Change one client's limits at once, or block it",
		Long: `Change one client's limits without editing the policy. Each command asks a server
or, given --config and --redis, uses Redis itself.`,
		Example: `  weirctl override set user=alice --tier pro --for 7d --reason trial
  weirctl override set user=acme --rule plan --rate 5000/minute --quota 2m/month
  weirctl override set ip=203.0.113.0/24 --deny --for 1h
  weirctl override remove user=alice
  weirctl override import customers.csv`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(overrideSetCommand(), overrideRemoveCommand(), overrideListCommand(), overrideImportCommand())
	return cmd
}

// atDesk makes a call to a server, or does the same on Redis.
func atDesk[Reply any](
	cmd *cobra.Command, f *targetFlags, c call, work func(overrides.Desk) (Reply, error),
) (reply Reply, err error) {
	if f.asksServer() {
		return ask[Reply](cmd, f.server, c)
	}
	err = f.direct(func(config *descriptors.Config, store *backend.Store) (err error) {
		store.Overrides.AwaitFirstRead(cmd.Context())
		reply, err = work(overrides.Desk{Keeper: store.Overrides, Domains: config.Domains()})
		return err
	})
	return reply, err
}

// clientOf returns an argument in the form that is safe to send: a credential as its digest.
func clientOf(args []string) (string, error) {
	if len(args) != 1 {
		return "", errors.New("expected one client, such as user=alice")
	}
	client, err := overrides.ParseClient(args[0])
	return client.String(), err
}

func overrideSetCommand() *cobra.Command {
	var target targetFlags
	var spec overrides.Spec
	cmd := &cobra.Command{
		Use:   "set attribute=value",
		Short: "Give a client a tier or limits of its own, block it, or exempt it",
		Long: `Give a client a tier or limits of its own, block it, or exempt it. Each takes the
place of the client's last of that kind, and leaves its others alone.`,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			spec.Domain = target.config.domain
			if spec.Client, err = clientOf(args); err != nil {
				return err
			}
			result, err := atDesk(cmd, &target, posting(admin.OverridesPath, spec),
				func(desk overrides.Desk) (overrides.Result, error) { return desk.Set(cmd.Context(), spec) })
			if err != nil {
				return err
			}
			return showResult(cmd, result, "replaced")
		},
	}
	target.add(cmd)
	flags := cmd.Flags()
	flags.StringVar(&spec.Tier, "tier", "", "put the client in the tier with this `NAME`")
	flags.StringVar(&spec.Rule, "rule", "", "the `NAME` of the rule that --rate, --quota or --exempt is for")
	flags.StringArrayVar((*[]string)(&spec.Rate), "rate", nil,
		"`COUNT/PERIOD` or unlimited, in place of the rule's rates; may be repeated")
	flags.StringArrayVar((*[]string)(&spec.Quota), "quota", nil,
		"`COUNT/PERIOD` or unlimited, in place of the rule's quotas; may be repeated")
	flags.BoolVar(&spec.Deny, "deny", false, "deny all of the client's requests")
	flags.BoolVar(&spec.Exempt, "exempt", false, "let the client off every rule, or the one that --rule names")
	flags.StringVar(&spec.For, "for", "", "end after this `LENGTH`, such as 1h or 7d (default: never)")
	flags.StringVar(&spec.Expires, "expires", "", "end at this `TIME`, such as 2026-12-31, in UTC unless it says")
	flags.StringVar(&spec.Reason, "reason", "", "`TEXT` for other operators; clients never see it")
	return cmd
}

func overrideRemoveCommand() *cobra.Command {
	var target targetFlags
	var removal overrides.Removal
	cmd := &cobra.Command{
		Use:   "remove attribute=value",
		Short: "Remove a client's overrides",
		Long:  "Remove all of a client's overrides, or some. It fails if there are none.",
		Example: `  weirctl override remove user=alice
  weirctl override remove user=acme --only deny`,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			removal.Domain = target.config.domain
			if removal.Client, err = clientOf(args); err != nil {
				return err
			}
			result, err := atDesk(cmd, &target, posting(admin.RemovePath, removal),
				func(desk overrides.Desk) (overrides.Result, error) { return desk.Remove(cmd.Context(), removal) })
			if err == nil && len(result.Removed) == 0 {
				err = fmt.Errorf("%s has no such override; see weirctl override list", removal.Client)
			}
			if err != nil {
				return err
			}
			return showResult(cmd, result, "removed")
		},
	}
	target.add(cmd)
	cmd.Flags().StringVar((*string)(&removal.Only), "only", "", "only this `KIND`: deny, exempt, tier, rate or quota")
	cmd.Flags().StringVar(&removal.Rule, "rule", "", "only those for the rule with this `NAME`")
	return cmd
}

func showResult(cmd *cobra.Command, result overrides.Result, removedAs string) error {
	warn(cmd, result.Warnings...)
	return show(cmd, result, func(p printer) {
		p.line("\t" + entryHeadings)
		printEntries(p, "set\t", result.Set)
		printEntries(p, removedAs+"\t", result.Removed)
		printEntries(p, "kept\t", result.Others)
	})
}

const entryHeadings = "DOMAIN\tCLIENT\tOVERRIDE\tUNTIL\tREASON"

func printEntries(p printer, start string, entries []overrides.Entry) {
	for _, e := range entries {
		until := "-"
		if expires, err := time.Parse(time.RFC3339, e.Expires); err == nil {
			until = expires.Format(time.RFC3339)
		}
		if e.Problem != "" {
			e.Effect += " (no effect: " + e.Problem + ")"
		}
		p.line("%s%s\t%s\t%s\t%s\t%s", start, display.Whole(e.Domain), e.Client, display.Whole(e.Effect), until,
			display.Whole(e.Reason))
	}
}

func overrideListCommand() *cobra.Command {
	var target targetFlags
	var filter overrides.Filter
	var asCSV bool
	cmd := &cobra.Command{
		Use:   "list [attribute=value]",
		Short: "List the overrides, or one client's",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			filter.Domain = target.config.domain
			if len(args) > 0 {
				filter.Client, err = clientOf(args)
			}
			if err = cmp.Or(err, refuseBothFormats(cmd, asCSV)); err != nil {
				return err
			}
			query := queryOf("domain", filter.Domain, "client", filter.Client,
				"orphaned", strconv.FormatBool(filter.Orphaned))
			list, err := atDesk(cmd, &target, call{path: admin.OverridesPath, query: query, isLong: true},
				func(desk overrides.Desk) (overrides.List, error) { return desk.List(cmd.Context(), filter) })
			if err != nil {
				return err
			}
			warn(cmd, list.Warnings...)
			if asCSV && !filter.Orphaned {
				list.Overrides = withoutOrphans(cmd, list.Overrides)
			}
			if asCSV {
				return overrides.WriteCSV(cmd.OutOrStdout(), list.Overrides)
			}
			return show(cmd, list, func(p printer) {
				if list.Total == 0 {
					p.line("There are none.")
					return
				}
				p.line(entryHeadings)
				printEntries(p, "", list.Overrides)
			})
		},
	}
	target.add(cmd)
	cmd.Flags().BoolVar(&filter.Orphaned, "orphaned", false, "only those whose tier, rule or domain is gone")
	cmd.Flags().BoolVar(&asCSV, "csv", false, "print CSV that import reads")
	return cmd
}

// withoutOrphans leaves what an import would take.
func withoutOrphans(cmd *cobra.Command, entries []overrides.Entry) []overrides.Entry {
	all := len(entries)
	entries = slices.DeleteFunc(entries, func(e overrides.Entry) bool { return e.Problem != "" })
	if orphans := all - len(entries); orphans > 0 {
		warn(cmd,
			"left out "+plural(orphans, "orphaned override")+", which import would refuse; --orphaned lists those")
	}
	return entries
}
