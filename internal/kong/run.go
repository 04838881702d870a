package kong

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/weir-limiter/weir/internal/base/version"
	"github.com/weir-limiter/weir/internal/core/backend"
)

// Options are the plugin server's flags.
type Options struct {
	Socket       string
	NoPipelining bool
	// An empty address serves nothing.
	MetricsAddr, AdminAddr string
	// AdminTokenFile, if set, holds the token.
	AdminToken, AdminTokenFile string
}

// watchInterval is how soon a change in the process's surroundings is noticed.
const watchInterval = 200 * time.Millisecond

// Run serves Kong until ctx is done, or the worker that started it has ended.
//
// After a reload the old worker may live for hours, and its plugin server with it.
// So a server whose socket is taken over gives up its connections and its ports.
// It does not exit, since a supervisor would start it again to take the socket back.
func Run(ctx context.Context, opts Options, stderr io.Writer) error {
	parent := findParent()
	ctx, stop := cancelWhen(ctx, parent.isGone)
	defer stop()
	log, relay := newLogger(stderr)
	backend.QuietDriver(log)
	if os.Getuid() == 0 && parent.worker == 0 {
		fmt.Fprintln(stderr, "only root can use the socket; run the plugin as the user of Kong's workers")
	}
	for ctx.Err() == nil {
		socket, err := openSocket(opts.Socket)
		if err != nil {
			return err
		}
		p := newPlugin(log, relay)
		p.saved = newSavedPolicies(filepath.Join(filepath.Dir(opts.Socket), Name+"-policies"))
		p.serveUntilTakenOver(ctx, socket, opts)
		if ctx.Err() == nil {
			log.Info("another process has taken over the socket", "socket", opts.Socket)
			await(ctx, func() bool { return isVacant(opts.Socket) })
		}
	}
	return nil
}

func (p *Plugin) serveUntilTakenOver(ctx context.Context, socket *socket, opts Options) {
	ctx, stop := cancelWhen(ctx, socket.isTakenOver)
	defer stop()
	var listeners sync.WaitGroup
	defer listeners.Wait()
	if opts.MetricsAddr != "" {
		listeners.Go(func() { p.serveHTTP(ctx, "metrics", opts.MetricsAddr, p.metricsRoutes) })
	}
	if opts.AdminAddr != "" {
		listeners.Go(func() { p.serveAdmin(ctx, opts) })
	}
	p.Log.Info("serving", "version", version.String(), "socket", opts.Socket)
	p.serve(ctx, socket, !opts.NoPipelining)
}

// await returns when condition holds or ctx is done.
func await(ctx context.Context, condition func() bool) {
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	for !condition() {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

func cancelWhen(ctx context.Context, condition func() bool) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		defer cancel()
		await(ctx, condition)
	}()
	return ctx, cancel
}
