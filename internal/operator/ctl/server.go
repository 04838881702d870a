package ctl

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/core/top"
	"github.com/weir-limiter/weir/internal/operator/admin"
)

func topCommand() *cobra.Command {
	var server adminFlags
	var limit uint
	cmd := &cobra.Command{
		Use:   "top",
		Short: "List the most denied clients",
		Long: `List the clients that one server has denied most in the last five to ten minutes.
Beyond a thousand denied clients, the counts are slightly low.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			list, err := ask[admin.TopList](cmd, server,
				call{path: admin.TopPath, query: queryOf("limit", fmt.Sprint(limit))})
			if err != nil {
				return err
			}
			var clients []top.Entry
			for _, c := range list.Clients {
				clients = append(clients, c.Entry)
			}
			return show(cmd, list, func(p printer) { printClients(p, clients) })
		},
	}
	server.add(cmd)
	cmd.Flags().UintVarP(&limit, "limit", "n", 20, "list `N` clients")
	return cmd
}

func printClients(p printer, clients []top.Entry) {
	if len(clients) == 0 {
		p.line("Nobody was denied.")
		return
	}
	p.line("CLIENT\tDOMAIN\tRULE\tDENIED")
	for _, c := range clients {
		p.line("%s\t%s\t%s\t%d", c.Client.Client, c.Domain, c.Rule, c.Denied)
	}
}

func statusCommand() *cobra.Command {
	var server adminFlags
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show a server's health; fail if it is not ready",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := ask[admin.Status](cmd, server, call{path: admin.StatusPath})
			if err != nil {
				return err
			}
			if err := show(cmd, status, func(p printer) { printStatus(p, status) }); err != nil || status.Ready {
				return err
			}
			return errors.New("the server is not ready")
		},
	}
	server.add(cmd)
	return cmd
}

func printStatus(p printer, status admin.Status) {
	p.line("Version\t%s", status.Version)
	p.line("Ready\t%v", status.Ready)
	if len(status.Redis) == 0 && status.Config.Source != "" {
		p.line("Counters\tin memory")
	}
	for _, shard := range status.Redis {
		if shard.Up {
			p.line("Redis\t%s is up", shard.Addr)
		} else {
			p.line("Redis\t%s is down: %s", shard.Addr, shard.Error)
		}
	}
	switch config := status.Config; {
	case config.Source == "":
		p.line("Config\tnone, until a request meets one of Kong's entries")
	case config.LoadedAt.IsZero():
		p.line("Config\t%s, not loaded", config.Source)
	default:
		p.line("Config\t%s, %s, loaded %s", config.Source, plural(len(status.Rules), "rule"),
			config.LoadedAt.Format(time.RFC3339))
	}
	printOverridesStatus(p, status.Overrides)
	if status.Config.Error != "" {
		p.line("\nThe latest version did not load:\n%s", status.Config.Error)
	}
}

func printOverridesStatus(p printer, status admin.OverridesStatus) {
	line := fmt.Sprint(status.Active, " in force")
	if status.Orphaned > 0 {
		line += fmt.Sprintf(", %d orphaned", status.Orphaned)
	}
	if !status.Durable && status.Active > 0 {
		line += ", until this process ends"
	}
	if status.Error != "" {
		line += "; cannot be read: " + status.Error
	}
	p.line("Overrides\t%s", line)
}
