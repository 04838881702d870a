// Package xds takes the configuration from a control plane, such as Envoy
// Gateway, over state-of-the-world ADS.
//
// It speaks the protocol itself, in subscribe. go-control-plane's SotW client
// hides each response's version, which is how a repeat of a refused one is told
// from a new one. It also keeps the last nonce when it reconnects, or else, if it
// is made anew, forgets the version in force.
package xds

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"strings"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/weir-limiter/weir/internal/base/certs"
	"github.com/weir-limiter/weir/internal/core/reload"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

const typeURL = "type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig"

// Options describe the control plane, and how to introduce this server to it.
type Options struct {
	Server, NodeID        string
	NodeMetadata, Headers map[string]string
	// TLS is nil for plain text. ServerName overrides the name to verify.
	TLS        *certs.Files
	ServerName string

	MinBackoff, MaxBackoff time.Duration
	// MaxMessageBytes is by default the largest configuration.
	MaxMessageBytes int
}

// A Client feeds a source from a control plane.
type Client struct {
	opts    Options
	source  *reload.Source
	log     *slog.Logger
	version string // of the configuration in force
}

// New reports certificates that cannot be read, but does not connect.
func New(opts Options, source *reload.Source, log *slog.Logger) (*Client, error) {
	opts.MinBackoff = max(opts.MinBackoff, 10*time.Millisecond)
	opts.MaxBackoff = max(opts.MaxBackoff, opts.MinBackoff)
	c := &Client{opts: opts, source: source, log: log}
	_, err := c.credentials()
	return c, err
}

// Run keeps a stream open until ctx is done.
func (c *Client) Run(ctx context.Context) {
	backoff := c.opts.MinBackoff
	reported := false
	for {
		answered, err := c.subscribe(ctx)
		if ctx.Err() != nil {
			return
		}
		if answered {
			backoff = c.opts.MinBackoff
			reported = false
		}
		if !reported {
			c.log.Warn("no xDS stream; keeping the configuration in force and reconnecting", "server", c.opts.Server,
				"error", err)
			reported = true
		}
		select {
		case <-time.After(backoff/2 + rand.N(backoff/2)):
		case <-ctx.Done():
			return
		}
		backoff = min(2*backoff, c.opts.MaxBackoff)
	}
}

func (c *Client) credentials() (credentials.TransportCredentials, error) {
	if c.opts.TLS == nil {
		return insecure.NewCredentials(), nil
	}
	config, err := c.opts.TLS.Client()
	if err != nil {
		return nil, err
	}
	config.ServerName = c.opts.ServerName
	return credentials.NewTLS(config), nil
}

// subscribe runs one stream on a connection of its own, so that each attempt
// reads the certificates again.
func (c *Client) subscribe(ctx context.Context) (answered bool, err error) {
	creds, err := c.credentials()
	if err != nil {
		return false, err
	}
	maxMessage := grpc.MaxCallRecvMsgSize(cmp.Or(c.opts.MaxMessageBytes, descriptors.MaxConfigBytes))
	conn, err := grpc.NewClient(c.opts.Server,
		grpc.WithTransportCredentials(creds), grpc.WithDefaultCallOptions(maxMessage))
	if err != nil {
		return false, err
	}
	defer conn.Close()
	ctx = metadata.NewOutgoingContext(ctx, metadata.New(c.opts.Headers))
	stream, err := discoveryv3.NewAggregatedDiscoveryServiceClient(conn).StreamAggregatedResources(ctx)
	if err != nil {
		return false, err
	}

	request := &discoveryv3.DiscoveryRequest{Node: c.node(), TypeUrl: typeURL, VersionInfo: c.version}
	var refused *discoveryv3.DiscoveryResponse
	for {
		// If sending fails, receiving says why.
		sendErr := stream.Send(request)
		response, err := stream.Recv()
		if err != nil {
			return answered, errors.Join(err, sendErr)
		}
		answered = true
		if refused != nil && refused.GetVersionInfo() == response.GetVersionInfo() {
			// go-control-plane answers a NACK with the same version at once.
			select {
			case <-time.After(time.Second):
			case <-ctx.Done():
			}
		}
		request = &discoveryv3.DiscoveryRequest{Node: c.node(), TypeUrl: typeURL, ResponseNonce: response.GetNonce()}
		if err := c.apply(response); err != nil {
			refused = response
			request.ErrorDetail = status.New(codes.InvalidArgument, strings.ToValidUTF8(err.Error(), "?")).Proto()
		} else {
			refused = nil
			c.version = response.GetVersionInfo()
		}
		request.VersionInfo = c.version
	}
}

func (c *Client) apply(response *discoveryv3.DiscoveryResponse) error {
	files, err := toFiles(response.GetResources())
	if err != nil {
		err = c.source.Refuse(err)
	} else {
		err = c.source.Apply(files)
	}
	if err != nil && c.source.Config() == nil {
		reload.LogProblems(c.log, "configuration not loaded; calls fail until one is", err)
	}
	return err
}

func (c *Client) node() *corev3.Node {
	fields := map[string]*structpb.Value{}
	for key, value := range c.opts.NodeMetadata {
		fields[key] = structpb.NewStringValue(value)
	}
	return &corev3.Node{Id: c.opts.NodeID, Metadata: &structpb.Struct{Fields: fields}}
}
