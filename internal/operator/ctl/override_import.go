package ctl

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/operator/admin"
	"github.com/weir-limiter/weir/internal/operator/overrides"
)

func overrideImportCommand() *cobra.Command {
	var target targetFlags
	var opts overrides.ImportOptions
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Set the overrides in a CSV or JSON lines file, all or none",
		Long: `Set the overrides in a file, or in standard input for -. If any row is bad, it
lists them all and changes nothing.

CSV starts with a header row, and JSON lines have the same keys: client, or an
attribute such as user; and any of tier, rule, rate, quota, deny, exempt, for,
expires, reason and domain.`,
		Example: "  weirctl override import --replace customers.csv",
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("expected one file, or - for standard input")
			}
			opts.Domain = target.config.domain
			result, err := importFile(cmd, &target, args[0], opts)
			if rows, areBad := errors.AsType[overrides.BadRows](err); areBad {
				return showBadRows(cmd, args[0], rows)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			warn(cmd, result.Warnings...)
			return show(cmd, result, func(p printer) { printImported(p, result) })
		},
	}
	target.add(cmd)
	cmd.Flags().BoolVar(&opts.Replace, "replace", false, "also remove every override that the file lacks")
	cmd.Flags().BoolVar(&opts.DryRun, "dry-run", false, "say what would change, and change nothing")
	return cmd
}

func importFile(
	cmd *cobra.Command, target *targetFlags, path string, opts overrides.ImportOptions,
) (overrides.Imported, error) {
	file := cmd.InOrStdin()
	if path != "-" {
		opened, err := os.Open(path)
		if err != nil {
			return overrides.Imported{}, errors.Unwrap(err)
		}
		defer opened.Close()
		file = opened
	}
	text, err := io.ReadAll(io.LimitReader(file, overrides.MaxFileBytes+1))
	if err != nil {
		return overrides.Imported{}, err
	}
	c := call{path: admin.ImportPath, body: bytes.NewReader(text), contentType: "text/csv", isLong: true}
	c.query = queryOf("domain", opts.Domain,
		"replace", strconv.FormatBool(opts.Replace), "dry_run", strconv.FormatBool(opts.DryRun))
	return atDesk(cmd, target, c, func(desk overrides.Desk) (overrides.Imported, error) {
		return desk.Import(cmd.Context(), bytes.NewReader(text), opts)
	})
}

func showBadRows(cmd *cobra.Command, path string, rows overrides.BadRows) error {
	if wantsJSON(cmd) {
		return errors.Join(show(cmd, admin.Failure{Error: rows.Error(), Rows: rows}, nil), rows)
	}
	for _, row := range rows {
		fmt.Fprintf(cmd.ErrOrStderr(), "%s: row %d: %s\n", path, row.Row, row.Problem)
	}
	return rows
}

func printImported(p printer, r overrides.Imported) {
	for _, example := range r.Examples {
		p.line("%s", example)
	}
	if more := r.Added + r.Changed + r.Removed - len(r.Examples); more > 0 {
		p.line("and %d more", more)
	}
	p.line("%d added, %d changed, %d removed, %d unchanged.", r.Added, r.Changed, r.Removed, r.Unchanged)
	if r.Expired > 0 {
		p.line("Skipped %s that had expired.", plural(r.Expired, "row"))
	}
	if r.Idle > 0 {
		p.line("Skipped %s that asked for nothing.", plural(r.Idle, "row"))
	}
	if r.DryRun {
		p.line("This was a dry run, so nothing was changed.")
	}
}
