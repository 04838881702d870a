package ctl

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

type validation struct {
	Path     string               `json:"path"`
	Valid    bool                 `json:"valid"`
	Domains  int                  `json:"domains"`
	Rules    int                  `json:"rules"`
	Errors   descriptors.Problems `json:"errors"`
	Warnings descriptors.Problems `json:"warnings"`
}

func validateCommand() *cobra.Command {
	var config configFlags
	var strict bool
	cmd := &cobra.Command{
		Use:   "validate PATH...",
		Short: "Check files as the server would load them",
		Long: `Check each file or directory with the server's own loader. Errors give a
non-zero exit. Warnings point out what is valid but unlikely to be meant, such
as a rule that can never match, or a tier that a rule leaves with no limit.`,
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
	config, err := descriptors.Load(path, opts)
	if err != nil {
		if !errors.As(err, &v.Errors) {
			v.Errors = descriptors.Problems{{File: path, Message: err.Error()}}
		}
		return v
	}
	v.Valid = true
	v.Warnings = append(v.Warnings, config.Warnings...)
	for _, domain := range config.Domains() {
		v.Domains++
		v.Rules += len(domain.Rules)
	}
	return v
}

func (v validation) print(p printer) {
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
