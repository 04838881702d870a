// Package tracing exports an OpenTelemetry span for each decision.
package tracing

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"go.opentelemetry.io/contrib/propagators/b3"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc/metadata"

	"github.com/weir-limiter/weir/internal/core/limiter"
)

// A Protocol is a transport for OTLP.
type Protocol string

// The values of --tracing.
const (
	Off  Protocol = ""
	HTTP Protocol = "http"
	GRPC Protocol = "grpc"
)

// Options configure tracing. The collector's address comes from the standard
// OTEL_EXPORTER_OTLP_ variables.
type Options struct {
	Protocol                                  Protocol
	ServiceName, ServiceNamespace, InstanceID string
	// SamplingRate applies to calls that are not already part of a trace.
	SamplingRate float64
}

// A Tracer makes spans.
type Tracer struct {
	provider   *sdktrace.TracerProvider
	tracer     trace.Tracer
	propagator propagation.TextMapPropagator
}

// New returns a tracer for a Protocol other than Off. Export errors go to log.
func New(ctx context.Context, opts Options, log *slog.Logger) (*Tracer, error) {
	var exporter sdktrace.SpanExporter
	var err error
	if opts.Protocol == GRPC {
		exporter, err = otlptracegrpc.New(ctx)
	} else {
		exporter, err = otlptracehttp.New(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("tracing: %w", err)
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Warn("traces not exported", "error", err) }))

	identity := []attribute.KeyValue{attribute.String("service.name", opts.ServiceName)}
	for key, value := range map[string]string{
		"service.namespace":   opts.ServiceNamespace,
		"service.instance.id": opts.InstanceID,
	} {
		if value != "" {
			identity = append(identity, attribute.String(key, value))
		}
	}
	provider := sdktrace.NewTracerProvider(
		sdktrace.WithBatcher(exporter),
		sdktrace.WithResource(resource.NewSchemaless(identity...)),
		sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(opts.SamplingRate))),
	)
	return &Tracer{
		provider:   provider,
		tracer:     provider.Tracer("weir"),
		propagator: propagation.NewCompositeTextMapPropagator(propagation.TraceContext{}, b3.New()),
	}, nil
}

// Start begins a span under the caller's. Spans carry no request values.
func (t *Tracer) Start(ctx context.Context) (end func(*limiter.Answer, error)) {
	parent := propagation.MapCarrier{}
	incoming, _ := metadata.FromIncomingContext(ctx)
	for name, values := range incoming {
		parent[name] = values[0]
	}
	_, span := t.tracer.Start(t.propagator.Extract(ctx, parent),
		"envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit", trace.WithSpanKind(trace.SpanKindServer))
	return func(a *limiter.Answer, err error) {
		defer span.End()
		if err != nil {
			span.SetStatus(codes.Error, err.Error())
			return
		}
		span.SetAttributes(attribute.Bool("weir.allowed", a.Allowed), attribute.Bool("weir.degraded", a.Degraded))
		if a.Domain != nil {
			span.SetAttributes(attribute.String("domain", a.Domain.Name))
		}
		if a.Shown != nil {
			span.SetAttributes(attribute.String("weir.rule", a.Shown.Rule.Name))
		}
	}
}

// Close exports the spans that are waiting, but does not wait long for that.
func (t *Tracer) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if err := t.provider.Shutdown(ctx); err != nil {
		otel.Handle(err)
	}
}
