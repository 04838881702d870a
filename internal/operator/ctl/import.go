package ctl

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/operator/kongimport"
)

func importCommand() *cobra.Command {
	var domain string
	cmd := &cobra.Command{
		Use:   "import kong FILE",
		Short: "Turn Kong's rate-limiting entries into a policy",
		Long: `Print one policy that answers as a declarative config's rate-limiting entries
do. FILE is YAML or JSON, or - for standard input. A comment at the policy's top
has the entry to put in their place.

What cannot be carried over is listed on standard error. If that is a whole
entry, the exit code is 1.`,
		Example: `  weirctl import kong kong.yaml > policy.yaml
  deck gateway dump | weirctl import kong - > policy.yaml`,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) != 2 || args[0] != "kong" {
				return errors.New("expected weirctl import kong FILE")
			}
			return refuseJSON(cmd)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			name, text, err := readInput(cmd, args[1])
			if err != nil {
				return err
			}
			result, err := kongimport.Import(name, text, domain)
			if err != nil {
				return err
			}
			for _, note := range result.Notes {
				cmd.PrintErrln(note)
			}
			if _, err := fmt.Fprint(cmd.OutOrStdout(), result.Policy); err != nil || result.LeftOut == 0 {
				return err
			}
			return fmt.Errorf("the policy lacks %d of the entries", result.LeftOut)
		},
	}
	cmd.Flags().StringVar(&domain, "domain", "kong", "the `NAME` of the policy's domain")
	return cmd
}

// readInput reads a file, or standard input for "-".
func readInput(cmd *cobra.Command, path string) (name string, text []byte, err error) {
	if path == "-" {
		text, err = io.ReadAll(cmd.InOrStdin())
		return "stdin", text, err
	}
	text, err = os.ReadFile(path)
	return path, text, err
}
