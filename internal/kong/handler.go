package kong

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Kong/go-pdk"
	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"

	"github.com/weir-limiter/weir/internal/config/denial"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/internal/core/reload"
	"github.com/weir-limiter/weir/internal/core/reply"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A Handler is one instance of a plugin entry. Kong starts one in each worker.
type Handler struct {
	plugin  *Plugin
	entry   Config
	started time.Time
	// policy is nil if the entry is unusable, and invalid then says why.
	policy  *reload.Source
	invalid error
	store   *backend.Store
	// release gives back the policy and the store.
	release []func()

	// seen is the version of the policy that was last bound, or failed to be.
	seen    atomic.Pointer[descriptors.Config]
	current atomic.Pointer[binding]
	binding sync.Mutex
	misfit  error // why seen could not be bound; guarded by binding

	logOpen rate.Sometimes
	// lastUsed is in Unix seconds. closed means that Kong is done with it.
	lastUsed atomic.Int64
	closed   atomic.Bool
}

// A decision is the reusable state of one request.
type decision struct {
	inquiry inquiry
	answer  limiter.Answer
	reply   reply.Reply
}

var decisions = sync.Pool{New: func() any { return new(decision) }}

// Access limits a request. Whatever goes wrong here, the request passes, unless
// the policy's on_store_failure says otherwise.
func (h *Handler) Access(kong *pdk.PDK) { h.access(kong, askInTurn(kong.Request.PdkBridge)) }

func (h *Handler) access(kong *pdk.PDK, ask asker) {
	defer func() {
		if cause := recover(); cause != nil {
			h.plugin.limiter.ReportPanic(cause)
			h.plugin.relay.flush(kong)
		}
	}()
	b := h.bound()
	if b == nil {
		h.plugin.Metrics.CountCall("", metrics.Failed)
		h.logOpen.Do(func() {
			h.plugin.Log.Error("no policy is loaded, so requests pass unlimited",
				"plugin_id", h.entry.EntryID, "policy_file", h.entry.PolicyFile)
		})
		h.plugin.relay.flush(kong)
		return
	}
	d := decisions.Get().(*decision)
	defer decisions.Put(d)
	call := b.describe(&d.inquiry, ask, h.store.Overrides.Current())
	if d.inquiry.err != nil {
		return
	}
	if rules.TellsUpstream(b.domain) && wouldStrip(d.inquiry.text(readConnection)) {
		strippingRefusal.send(kong, &d.inquiry)
		return
	}
	err := h.plugin.limiter.Decide(context.Background(), b.config, h.store.Counters, call, &d.answer)
	h.plugin.relay.flush(kong)
	switch {
	case errors.Is(err, limiter.ErrBadCall):
		d.answer = limiter.Answer{Allowed: true}
	case err != nil:
		refusal{
			status:  http.StatusInternalServerError,
			headers: []reply.Header{{Name: "Content-Type", Value: denial.JSON}},
			body:    []byte(reply.Unavailable),
			code:    codes.Unavailable,
			message: reply.UnavailableMessage,
		}.send(kong, &d.inquiry)
		return
	}

	d.reply.Render(&d.answer)
	if d.answer.Allowed {
		setHeaders(kong, setResponseHeaders, d.reply.Headers)
		if rules.TellsUpstream(b.domain) {
			tellUpstream(kong, d.reply.Upstream)
		}
		if b.awaitsReport(&d.answer) {
			leaveTicket(kong, call)
		}
		return
	}
	refusal{
		status:  d.reply.Status,
		headers: d.reply.Headers,
		body:    d.reply.Body,
		code:    codes.ResourceExhausted,
		message: cmp.Or(string(d.reply.Message()), "Rate limit exceeded."),
	}.send(kong, &d.inquiry)
}

// bound returns the binding for the newest policy that has one, or nil.
func (h *Handler) bound() *binding {
	if h.policy != nil && h.policy.Config() != h.seen.Load() {
		h.binding.Lock()
		defer h.binding.Unlock()
		if config, files := h.policy.ConfigAndFiles(); config != h.seen.Load() {
			var b *binding
			if b, h.misfit = bind(h.entry.Wiring, config, files, h.plugin.Log); h.misfit != nil {
				h.plugin.Log.Error("the policy does not fit the plugin's config",
					"plugin_id", h.entry.EntryID, "problem", h.misfit)
			} else {
				h.current.Store(b)
				h.store.WarnOfOrphans(b.domain)
			}
			h.seen.Store(config)
		}
	}
	return h.current.Load()
}

func (h *Handler) isUsedAfter(other *Handler) bool {
	return cmp.Or(cmp.Compare(h.lastUsed.Load(), other.lastUsed.Load()), h.started.Compare(other.started)) > 0
}

// unused reports whether the handler can be dropped at now. Kong does not close
// the instances of a deleted entry or a stopped worker, so those go once idle,
// unless that would lose the last good policy. It can still send an event to an
// instance that it has just closed, so those linger.
func (h *Handler) unused(now time.Time) bool {
	const lingerSeconds, idleSeconds = 1, 600
	idle := now.Unix() - h.lastUsed.Load()
	if h.closed.Load() {
		return idle > lingerSeconds
	}
	return idle > idleSeconds && (!h.outdated() || idle > 7*24*3600)
}

// outdated reports whether the handler runs on a policy that it could not load again.
func (h *Handler) outdated() bool { return h.current.Load() != nil && h.problem() != nil }

// problem returns why the entry, as it now stands, is not in force.
func (h *Handler) problem() error {
	if h.policy == nil {
		return h.invalid
	}
	if _, err := h.policy.Status(); err != nil {
		return err
	}
	h.binding.Lock()
	defer h.binding.Unlock()
	return h.misfit
}
