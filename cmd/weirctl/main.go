// Command weirctl checks, explains and rehearses policies, and inspects and
// resets counters. Run it with --help.
package main

import (
	"fmt"
	"log/slog"
	"os"

	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/operator/ctl"
)

func main() {
	backend.QuietDriver(slog.New(slog.DiscardHandler))
	if err := ctl.NewCommand().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
