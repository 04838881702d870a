package ctl

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/operator/kongfile"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

type validation struct {
	Path     string               `json:"path"`
	Valid    bool                 `json:"valid"`
	Domains  int                  `json:"domains"`
	Rules    int                  `json:"rules"`
	Errors   descriptors.Problems `json:"errors"`
	Warnings descriptors.Problems `json:"warnings"`
	// StandIns says which files were read for a Kong config's policy_file.
	StandIns []string `json:"stand_ins,omitempty"`
}

func validateCommand() *cobra.Command {
	var config configFlags
	var strict bool
	cmd := &cobra.Command{
		Use:   "validate PATH...",
		Short: "Check files as the server would load them",
		Long: `Check each file or directory with the server's own loader. Errors give a
non-zero exit. Warnings point out what is valid but unlikely to be meant, such
as a rule that can never match, or a tier that a rule leaves with no limit.

For a Kong declarative config, check each weir entry and its policy, and warn
where one entry hides another.`,
		Args: needArgs("a file or directory"),
		RunE: func(cmd *cobra.Command, paths []string) error {
			var results []validation
			failed := 0
			for _, path := range paths {
				v := validate(path, config.opts)
				results = append(results, v)
				if !v.Valid || strict && len(v.Warnings) > 0 {
					failed++
				}
			}
			err := show(cmd, results, func(p printer) {
				for _, v := range results {
					v.print(p)
				}
			})
			if failed > 0 {
				return fmt.Errorf("%s failed validation", plural(failed, "path"))
			}
			return err
		},
	}
	config.addMerge(cmd)
	cmd.Flags().BoolVar(&strict, "strict", false, "fail on warnings too")
	return cmd
}

func validate(path string, opts descriptors.Options) validation {
	v := validation{Path: path, Errors: descriptors.Problems{}, Warnings: descriptors.Problems{}}
	domains, err := v.load(opts)
	if err != nil {
		if !errors.As(err, &v.Errors) {
			v.Errors = descriptors.Problems{{File: path, Message: err.Error()}}
		}
		return v
	}
	v.Valid = true
	for _, domain := range domains {
		v.Domains++
		v.Rules += len(domain.Rules)
	}
	return v
}

// load also gathers the warnings.
func (v *validation) load(opts descriptors.Options) ([]*descriptors.Domain, error) {
	files, err := descriptors.Read(v.Path, opts)
	if err != nil {
		return nil, err
	}
	if files[0].Name == v.Path && kongfile.Is(files[0].Text) {
		return v.loadKong(files[0].Text)
	}
	config, err := descriptors.Parse(files, opts)
	if err != nil {
		return nil, err
	}
	v.Warnings = append(v.Warnings, config.Warnings...)
	return config.Domains(), nil
}

func (v *validation) loadKong(text []byte) ([]*descriptors.Domain, error) {
	file, err := kongfile.Read(v.Path, text)
	if err != nil {
		return nil, err
	}
	report := file.Check(v.Path)
	v.Warnings = append(v.Warnings, file.Warnings()...)
	v.StandIns = report.StandIns
	return report.Domains, file.Err()
}

func (v validation) print(p printer) {
	for _, standIn := range v.StandIns {
		p.line("%s: read %s", v.Path, standIn)
	}
	for _, problem := range v.Errors {
		p.line("%v", problem)
	}
	for _, problem := range v.Warnings {
		problem.Message = "warning: " + problem.Message
		p.line("%v", problem)
	}
	if v.Valid {
		p.line("%s: ok, %s in %s", v.Path, plural(v.Rules, "rule"), plural(v.Domains, "domain"))
	}
}
