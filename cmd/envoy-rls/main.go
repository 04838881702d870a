// Command envoy-rls answers Envoy's rate limit filter. Run it with --help.
package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/weir-limiter/weir/internal/base/gctuning"
	"github.com/weir-limiter/weir/internal/base/version"
	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/envoy/server"
	"github.com/weir-limiter/weir/internal/envoy/settings"
	"github.com/weir-limiter/weir/internal/standin/compat"
)

func main() {
	cfg, notes, err := compat.Read(os.Args, os.Environ())
	switch {
	case errors.Is(err, settings.ErrHelp):
		fmt.Print(settings.Help())
		return
	case errors.Is(err, settings.ErrVersion):
		fmt.Println("envoy-rls", version.String())
		return
	case err != nil:
		fmt.Fprintf(os.Stderr, "%v\nRun envoy-rls --help for an example.\n", err)
		os.Exit(2)
	}

	log := cfg.Logger(os.Stderr)
	for _, note := range notes {
		log.Warn(note)
	}
	gctuning.SetFloor()
	backend.QuietDriver(log)
	signals := server.Signals{
		Reload: notify(syscall.SIGHUP),
		Drain:  notify(syscall.SIGTERM),
		Stop:   notify(os.Interrupt),
	}
	if err := server.Run(cfg, log, signals); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func notify(sig os.Signal) <-chan os.Signal {
	c := make(chan os.Signal, 1)
	signal.Notify(c, sig)
	return c
}
