// Command kong-plugin is the plugin server of the Kong plugin "weir". Kong runs
// it; see docs/kong.md.
package main

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/weir-limiter/weir/internal/base/gctuning"
	"github.com/weir-limiter/weir/internal/base/listen"
	"github.com/weir-limiter/weir/internal/base/version"
	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/kong"
)

const usage = `The plugin server of the Kong plugin "weir". Install it as /usr/local/bin/weir,
and start Kong with:

  KONG_PLUGINS=bundled,weir
  KONG_PLUGINSERVER_NAMES=weir

Then add the plugin to a route, a service or the whole gateway:

  plugins:
    - name: weir
      config: {policy_file: /etc/weir/policy.yaml, redis_url: "redis://redis:6379"}

Flags, for KONG_PLUGINSERVER_WEIR_START_CMD:
`

func main() {
	dump := flag.Bool("dump", false, "print the plugin's schema for Kong, and exit")
	prefix := flag.String("kong-prefix", "/usr/local/kong",
		"Kong's prefix `directory`; the socket is weir.socket there")
	socket := flag.String("socket", "", "`path` of the socket, if pluginserver_weir_socket is set")
	noPipelining := flag.Bool("no-pipelining", false, "wait for Kong's reply to each PDK call before making the next")
	metricsAddr := flag.String("metrics-addr", "", "serve /metrics on `host:port`")
	showVersion := flag.Bool("version", false, "print the version, and exit")
	flag.Usage = func() {
		fmt.Fprint(flag.CommandLine.Output(), usage)
		flag.PrintDefaults()
	}
	flag.Parse()
	if *socket == "" {
		*socket = filepath.Join(*prefix, kong.Name+".socket")
	}

	var err error
	switch {
	case *showVersion:
		fmt.Println("weir Kong plugin", version.String())
	case *dump:
		err = kong.Dump(os.Stdout, *socket)
	default:
		err = serve(*socket, *metricsAddr, !*noPipelining)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func serve(socket, metricsAddr string, pipelining bool) error {
	// Standard error is a pipe to a Kong worker, which may exit first.
	signal.Ignore(syscall.SIGPIPE, syscall.SIGHUP)
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer stop()
	listener, err := kong.Listen(socket)
	if err != nil {
		return err
	}
	plugin := kong.NewPlugin(os.Stderr)
	gctuning.SetFloor()
	backend.QuietDriver(plugin.Log)
	if metricsAddr != "" {
		go serveMetrics(plugin, metricsAddr)
	}
	plugin.Log.Info("serving", "version", version.String(), "socket", socket)
	plugin.Serve(ctx, listener, pipelining)
	return nil
}

// serveMetrics keeps trying, since during a reload the old server holds the port.
func serveMetrics(plugin *kong.Plugin, addr string) {
	const attemptsBeforeWarning = 30
	mux := http.NewServeMux()
	mux.Handle("/metrics", plugin.Metrics.Handler())
	for attempt := 1; ; attempt++ {
		listener, err := listen.On(addr)
		if err == nil {
			err = listen.NewHTTPServer(mux, plugin.Log).Serve(listener)
		}
		if attempt == attemptsBeforeWarning {
			plugin.Log.Warn("cannot serve metrics; still trying", "error", err)
		}
		time.Sleep(time.Second)
	}
}
