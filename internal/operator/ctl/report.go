package ctl

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/operator/admin"
	"github.com/weir-limiter/weir/internal/operator/billing"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

func reportCommand() *cobra.Command {
	var target targetFlags
	var q billing.Query
	var asCSV bool
	cmd := &cobra.Command{
		Use:   "report",
		Short: "List what each client used of a quota, for billing",
		Long: `List each client's total for one period of a quota that has report: true. It asks
a server or, given --config and --redis, reads Redis itself. If it fails, what it
has printed is not the whole report.`,
		Example: "  weirctl report --rule plan --period 2026-11 --csv > november.csv",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := refuseBothFormats(cmd, asCSV); err != nil {
				return err
			}
			write := writeTable
			if asCSV {
				write = billing.Report.WriteCSV
			} else if wantsJSON(cmd) {
				write = billing.Report.WriteJSON
			}
			return target.report(cmd, q, func(r billing.Report) error { return write(r, cmd.OutOrStdout()) })
		},
	}
	target.add(cmd)
	cmd.Flags().StringVar(&q.Rule, "rule", "", "the rule's `NAME`, if several have reports")
	cmd.Flags().StringVar(&q.Period, "period", "",
		"a `PERIOD` such as 2026-11, 2026-11-05 or previous (default: the one under way)")
	cmd.Flags().BoolVar(&asCSV, "csv", false, "print CSV")
	return cmd
}

func (f *targetFlags) report(cmd *cobra.Command, q billing.Query, use func(billing.Report) error) error {
	if !f.asksServer() {
		return f.direct(func(config *descriptors.Config, store *backend.Store) error {
			domain, err := inspect.ChooseDomain(config, f.config.domain)
			if err != nil {
				return err
			}
			return billing.Make(cmd.Context(), domain, store, q, time.Now(), func(r billing.Report) error {
				if r.IsEmpty {
					warn(cmd, "this Redis has no totals for that period; check --redis and --key-prefix")
				}
				return use(r)
			})
		})
	}
	query := queryOf("domain", f.config.domain, "rule", q.Rule, "period", q.Period)
	body, err := f.server.open(cmd, call{path: admin.ReportPath, query: query, isLong: true})
	if err != nil {
		return err
	}
	defer body.Close()
	report, err := billing.ReadJSON(body)
	if err != nil {
		return err
	}
	return use(report)
}

// writeTable aligns a block of rows at a time, so that it never holds a long report.
func writeTable(r billing.Report, w io.Writer) error {
	const rowsInBlock = 10_000
	out := bufio.NewWriter(w)
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	state := "so far"
	if r.Ended {
		state = "which has ended"
	}
	fmt.Fprintf(table, "Rule %s, in %s, %s\n\nCLIENT\tUSED\tLIMIT\tOVERAGE\n", r.Rule, r.Period, state)
	var clients int
	var used, overage float64 // Their sums can pass what an integer holds.
	for row, err := range r.Rows {
		if clients++; err == nil && clients%rowsInBlock == 0 {
			err = table.Flush()
		}
		if err != nil {
			return err
		}
		fmt.Fprintf(table, "%s\t%d\t%d\t%d\n", row.Client, row.Used, row.Limit, row.Overage)
		used += float64(row.Used)
		overage += float64(row.Overage)
	}
	fmt.Fprintf(table, "\n%s used %.0f, of which %.0f was overage.\n", plural(clients, "client"), used, overage)
	return errors.Join(table.Flush(), out.Flush())
}
