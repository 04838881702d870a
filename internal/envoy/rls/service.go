// Package rls serves Envoy's rate limit protocol, version 3, over gRPC and as
// JSON. It only translates: every decision is the limiter's.
//
// It reads and writes the two messages itself, which costs a fraction of the
// generated code's time and allocations. Tests hold it to that code.
package rls

import (
	"context"
	"errors"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/internal/core/reply"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// MaxMessageBytes bounds a call. It is far above what Envoy's 60 KiB of headers
// can produce, because Envoy lets a request through when its call fails.
const MaxMessageBytes = 16 << 20

// Options configure a Service. The first three are required.
type Options struct {
	Limiter *limiter.Limiter
	Store   engine.Store
	Config  func() *descriptors.Config
	// Overrides returns those in force.
	Overrides func() *override.Set

	// LimitHeaders apply to descriptor files. A file's own header styles take
	// the place of those for the client.
	LimitHeaders LimitHeaders
	// EchoMetadata returns a descriptor file's call and metadata to Envoy.
	EchoMetadata bool
	// HideShadows keeps a descriptor file's shadow denials out of the metadata,
	// as envoyproxy/ratelimit does.
	HideShadows bool

	// OnAnswer sees every decision; a is incomplete if err is set.
	OnAnswer func(call *descriptors.Call, a *limiter.Answer, err error)
	// OnGRPC sees the duration of every gRPC call.
	OnGRPC func(time.Duration)
	// Trace is called before every decision, and what it returns after.
	Trace func(context.Context) (end func(a *limiter.Answer, err error))
}

// A Service answers calls.
type Service struct {
	opts      Options
	exchanges sync.Pool
}

// New returns a service.
func New(opts Options) *Service {
	// Envoy takes a denial's status from its own filter.
	newExchange := func() any { return &exchange{reply: reply.Reply{StatusIsTheFiles: true}} }
	return &Service{opts: opts, exchanges: sync.Pool{New: newExchange}}
}

// An exchange is the reusable state of one call.
type exchange struct {
	call      descriptors.Call
	malformed error
	answer    limiter.Answer
	reply     reply.Reply
	out       []byte
}

// serve decides the call that read puts in an exchange. It returns the encoded
// response, or a gRPC status.
func (s *Service) serve(ctx context.Context, read func(*exchange) error) (response []byte, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			s.opts.Limiter.ReportPanic(cause)
			response = nil
			err = status.Error(codes.Internal, "internal error")
		}
	}()
	x := s.exchanges.Get().(*exchange)
	defer s.exchanges.Put(x)
	if err := read(x); err != nil {
		return nil, err
	}
	if x.malformed != nil {
		return nil, status.Error(codes.InvalidArgument, x.malformed.Error())
	}

	if s.opts.Trace != nil {
		end := s.opts.Trace(ctx)
		defer func() { end(&x.answer, err) }()
	}
	if s.opts.Overrides != nil {
		rules.SetOverrides(&x.call, s.opts.Overrides())
	}
	err = s.opts.Limiter.Decide(ctx, s.opts.Config(), s.opts.Store, &x.call, &x.answer)
	if s.opts.OnAnswer != nil {
		s.opts.OnAnswer(&x.call, &x.answer, err)
	}
	switch {
	case errors.Is(err, limiter.ErrBadCall):
		return nil, status.Error(codes.InvalidArgument, err.Error())
	case err != nil:
		return nil, status.Error(codes.Unavailable, err.Error())
	}
	return append([]byte(nil), s.encode(x)...), nil
}
