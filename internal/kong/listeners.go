package kong

import (
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/weir-limiter/weir/internal/base/listen"
	"github.com/weir-limiter/weir/internal/operator/admin"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// serveHTTP keeps trying, since during a reload the old server still has the port.
// No listener may stop the process, for Kong would then answer 500.
func (p *Plugin) serveHTTP(ctx context.Context, name, addr string, routes func(net.Addr) http.Handler) {
	const quietTime = 5 * time.Second
	started := time.Now()
	warned := false
	await(ctx, func() bool {
		listener, err := listen.On(addr)
		if err == nil {
			server := listen.NewHTTPServer(routes(listener.Addr()), p.Log)
			defer context.AfterFunc(ctx, func() { _ = server.Close() })()
			err = server.Serve(listener)
		}
		if ctx.Err() == nil && !warned && time.Since(started) > quietTime {
			p.Log.Warn("cannot serve "+name+"; still trying", "error", err)
			warned = true
		}
		return ctx.Err() != nil
	})
}

func (p *Plugin) metricsRoutes(net.Addr) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/metrics", p.Metrics.Handler())
	return mux
}

func (p *Plugin) serveAdmin(ctx context.Context, opts Options) {
	token, err := opts.adminToken()
	if err != nil {
		p.Log.Error("the admin listener is off, for want of its token", "problem", err)
		return
	}
	p.serveHTTP(ctx, "the admin API", opts.AdminAddr, func(addr net.Addr) http.Handler {
		server := &admin.Server{
			Sites:    p.sites,
			Metrics:  p.Metrics,
			Log:      p.Log,
			Denied:   &p.limiter.Denied,
			Ready:    p.everyEntryHasAPolicy,
			Loopback: admin.IsLoopback(addr),
			Token:    token,
		}
		return server.Handler()
	})
}

func (o Options) adminToken() (string, error) {
	if o.AdminTokenFile == "" {
		return o.AdminToken, nil
	}
	text, err := os.ReadFile(o.AdminTokenFile)
	token := strings.TrimSpace(string(text))
	if err == nil && token == "" {
		err = errors.New(o.AdminTokenFile + " is empty")
	}
	return token, err
}

// sites describes the entries that Kong has told the plugin of.
func (p *Plugin) sites() (sites []admin.Site) {
	for _, h := range p.handlersInUse() {
		site := admin.Site{Source: h.entry.source(), Store: h.store}
		if b := h.bound(); b != nil {
			site.Config = b.config
			site.Domains = []*descriptors.Domain{b.domain}
			site.LoadedAt = b.madeAt
		}
		site.Err = h.problem()
		sites = append(sites, site)
	}
	return sites
}

func (p *Plugin) everyEntryHasAPolicy() bool {
	for _, h := range p.handlersInUse() {
		if h.bound() == nil {
			return false
		}
	}
	return true
}
