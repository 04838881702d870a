// Package ctl is the commands of weirctl.
package ctl

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/base/version"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// NewCommand returns weirctl.
func NewCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "weirctl",
		Short: "Check, explain and rehearse Weir's limits, and look after its counters",
		Example: `  weirctl validate policy.yaml
  weirctl explain --config policy.yaml user=alice method=POST path=/auth/login
  weirctl replay --config policy.yaml access.log
  weirctl envoy --config policy.yaml > envoy.yaml
  weirctl usage --admin 127.0.0.1:6070 user=alice`,
		Version:       version.String(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	root.PersistentFlags().Bool("json", false, "print JSON, for scripts")
	root.AddCommand(validateCommand(), explainCommand(), usageCommand(), resetCommand(), topCommand(),
		overrideCommand(), reportCommand(), replayCommand(), diffCommand(), statusCommand(),
		envoyCommand(), importCommand())
	return root
}

// needArgs refuses an empty list of arguments, saying what is missing.
func needArgs(what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return fmt.Errorf("expected %s; see %s --help", what, cmd.CommandPath())
		}
		return nil
	}
}

// refuseJSON is for a command that prints YAML.
func refuseJSON(cmd *cobra.Command) error {
	if cmd.Flags().Changed("json") {
		return errors.New("--json does not apply, since the output is YAML")
	}
	return nil
}

func wantsJSON(cmd *cobra.Command) bool {
	asJSON, _ := cmd.Flags().GetBool("json") // Every command has it.
	return asJSON
}

func refuseBothFormats(cmd *cobra.Command, asCSV bool) error {
	if asCSV && wantsJSON(cmd) {
		return errors.New("--csv and --json are both given; expected one")
	}
	return nil
}

// show prints result as JSON if that was asked for, and otherwise with forPeople.
func show[Result any](cmd *cobra.Command, result Result, forPeople func(printer)) error {
	if wantsJSON(cmd) {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(result)
	}
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	forPeople(printer{table})
	if err := table.Flush(); err != nil {
		return err
	}
	for line := range strings.Lines(text.String()) {
		if _, err := fmt.Fprintln(cmd.OutOrStdout(), strings.TrimRight(line, " \n")); err != nil {
			return err
		}
	}
	return nil
}

// A printer writes to memory, and aligns what tabs separate.
type printer struct{ w io.Writer }

func (p printer) line(format string, args ...any) { fmt.Fprintf(p.w, format+"\n", args...) }

// configFlags say which configuration to load.
type configFlags struct {
	path, domain string
	opts         descriptors.Options
}

func (f *configFlags) addMerge(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.opts.MergeDomains, "merge-domains", false, "let several files of one format share a domain")
}

func (f *configFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.path, "config", "", "policy or descriptor file, or a directory of them, at `PATH`")
	cmd.Flags().StringVar(&f.domain, "domain", "", "the domain's `NAME`, if there are several")
	f.addMerge(cmd)
}

func (f *configFlags) load() (*descriptors.Config, error) { return descriptors.Load(f.path, f.opts) }

func plural[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
