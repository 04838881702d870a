package rls

import (
	"context"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
)

const (
	// streamWorkers keeps goroutines, and their grown stacks, for this many
	// calls in flight. Further calls get new ones.
	streamWorkers = 256
	// flowWindow is fixed, which turns off the pings that would measure it.
	flowWindow = 1 << 20
	// maxStreams bounds the calls in flight on one connection. It leaves room
	// for every request that leaky buckets may hold.
	maxStreams = 16_384
)

// NewGRPCServer returns a server that has the service registered. Interceptors
// in extra do not apply to it.
func (s *Service) NewGRPCServer(extra ...grpc.ServerOption) *grpc.Server {
	server := grpc.NewServer(append([]grpc.ServerOption{
		grpc.ForceServerCodecV2(codec{encoding.GetCodecV2(proto.Name)}),
		grpc.MaxRecvMsgSize(MaxMessageBytes),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.NumStreamWorkers(streamWorkers),
		grpc.StaticStreamWindowSize(flowWindow),
		grpc.StaticConnWindowSize(flowWindow),
	}, extra...)...)
	desc := rlsv3.RateLimitService_ServiceDesc
	desc.Methods = []grpc.MethodDesc{{MethodName: "ShouldRateLimit", Handler: s.handleGRPC}}
	server.RegisterService(&desc, nil)
	return server
}

//nolint:revive // gRPC fixes the order of the parameters.
func (s *Service) handleGRPC(
	_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor,
) (any, error) {
	if s.opts.OnGRPC != nil {
		defer func(start time.Time) { s.opts.OnGRPC(time.Since(start)) }(time.Now())
	}
	response, err := s.serve(ctx, func(x *exchange) error { return decode(x) })
	if err != nil {
		return nil, err
	}
	return mem.SliceBuffer(response), nil
}

// codec handles this package's messages, and leaves those of health checks and
// reflection to the standard one.
type codec struct{ encoding.CodecV2 }

func (c codec) Marshal(v any) (mem.BufferSlice, error) {
	if encoded, ok := v.(mem.Buffer); ok {
		return mem.BufferSlice{encoded}, nil
	}
	return c.CodecV2.Marshal(v)
}

func (c codec) Unmarshal(data mem.BufferSlice, v any) error {
	x, ok := v.(*exchange)
	if !ok {
		return c.CodecV2.Unmarshal(data, v)
	}
	wire := data.MaterializeToBuffer(mem.DefaultBufferPool())
	defer wire.Free()
	// gRPC would report an error from here as Internal.
	x.malformed = decodeCall(wire.ReadOnlyData(), &x.call)
	return nil
}
