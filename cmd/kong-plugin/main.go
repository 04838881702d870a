// Command kong-plugin is the plugin server of the Kong plugin "weir". Kong runs
// it; see docs/kong.md.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/weir-limiter/weir/internal/base/gctuning"
	"github.com/weir-limiter/weir/internal/base/version"
	"github.com/weir-limiter/weir/internal/kong"
)

const usage = `The plugin server of the Kong plugin "weir". Install it as /usr/local/bin/weir,
and start Kong with:

  KONG_PLUGINS=bundled,weir
  KONG_PLUGINSERVER_NAMES=weir
  KONG_PLUGINSERVER_WEIR_QUERY_CMD="/usr/local/bin/weir -dump"

Then add one entry for the whole gateway:

  plugins:
    - name: weir
      config: {policy_file: /etc/weir/policy.yaml, redis_url: "redis://redis:6379"}

Flags, for KONG_PLUGINSERVER_WEIR_START_CMD:
`

func main() {
	var opts kong.Options
	dump := flag.Bool("dump", false, "print the plugin's schema for Kong, and exit")
	reports := flag.Bool("reports", false, "with -dump, add the log phase, which count, concurrent and meters need")
	prefix := flag.String("kong-prefix", "",
		"Kong's prefix `directory`, where the socket is weir.socket; by default, that of the Kong that starts it")
	flag.StringVar(&opts.Socket, "socket", "", "`path` of the socket, if it is elsewhere")
	flag.BoolVar(&opts.NoPipelining, "no-pipelining", false,
		"wait for Kong's reply to each PDK call before making the next")
	flag.StringVar(&opts.MetricsAddr, "metrics-addr", "", "serve /metrics on `host:port`")
	flag.StringVar(&opts.AdminAddr, "admin-addr", "", "serve the status page and the admin API on `host:port`")
	flag.StringVar(&opts.AdminToken, "admin-token", "",
		"bearer `token` for the admin API, which needs one off loopback; by default, $WEIR_ADMIN_TOKEN")
	flag.StringVar(&opts.AdminTokenFile, "admin-token-file", "", "`file` that holds that token")
	showVersion := flag.Bool("version", false, "print the version, and exit")
	flag.Usage = func() {
		fmt.Fprint(flag.CommandLine.Output(), usage)
		flag.PrintDefaults()
	}
	flag.Parse()
	opts.AdminToken = cmp.Or(opts.AdminToken, os.Getenv("WEIR_ADMIN_TOKEN"))
	if opts.Socket == "" {
		opts.Socket = kong.FindSocket(*prefix)
	}

	var err error
	switch {
	case *showVersion:
		fmt.Println("weir Kong plugin", version.String())
	case *dump:
		err = kong.Dump(os.Stdout, opts.Socket, *reports)
	default:
		err = serve(opts)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func serve(opts kong.Options) error {
	// Standard error is a pipe to a Kong worker, which may exit first.
	signal.Ignore(syscall.SIGPIPE, syscall.SIGHUP)
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer stop()
	gctuning.SetFloor()
	return kong.Run(ctx, opts, os.Stderr)
}
