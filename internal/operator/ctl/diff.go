package ctl

import (
	"cmp"
	"errors"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/operator/diff"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

func diffCommand() *cobra.Command {
	var config configFlags
	cmd := &cobra.Command{
		Use:   "diff OLD NEW",
		Short: "Say which limits a change alters, and which counters it restarts",
		Long: `Compare two files or directories: which limits change, for which tiers, and which
counters would start afresh. The exit code is 1 if a quota would.`,
		Example: "  weirctl diff <(git show main:policy.yaml) policy.yaml",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 2 {
				return errors.New("expected two files or directories: the old, and then the new")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, paths []string) error {
			previous, oldErr := descriptors.Load(paths[0], config.opts)
			next, newErr := descriptors.Load(paths[1], config.opts)
			if err := errors.Join(oldErr, newErr); err != nil {
				return err
			}
			report := diff.Compare(previous, next)
			err := show(cmd, report, func(p printer) { printDiff(p, report) })
			if err != nil || !report.RestartsQuota() {
				return err
			}
			return errors.New("a quota would start afresh")
		},
	}
	config.addMerge(cmd)
	return cmd
}

func printDiff(p printer, report diff.Report) {
	if len(report.Changes) == 0 {
		p.line("No limit changes.")
	} else {
		p.line("DOMAIN\tRULE\tWHAT\tBEFORE\tAFTER")
	}
	for _, c := range report.Changes {
		what := c.Key
		if c.Tier != "" {
			what = "tier " + c.Tier
		}
		p.line("%s\t%s\t%s\t%s\t%s", c.Domain, cmp.Or(c.Rule, "-"), what,
			cmp.Or(c.Before, "-"), cmp.Or(c.After, "-"))
	}
	if len(report.Restarts) > 0 {
		p.line("")
	}
	for _, r := range report.Restarts {
		what := "Counters"
		if r.Quota {
			what = "Quotas"
		}
		p.line("%s of rule %q in %q start afresh: %s.", what, r.Rule, r.Domain, r.Reason)
	}
}
