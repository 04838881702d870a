package redisstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/weir-limiter/weir/internal/base/certs"
)

// minDialTimeout leaves time for a name lookup however short the timeout is.
const minDialTimeout = 500 * time.Millisecond

// credentials are given outright, or in a file: authFile holds PASSWORD or USER:PASSWORD.
type credentials struct{ username, password, passwordFile, authFile string }

func (c credentials) load() (username, password string, err error) {
	if c.authFile != "" {
		return c.loadAuthFile()
	}
	if c.passwordFile == "" {
		return c.username, c.password, nil
	}
	text, err := os.ReadFile(c.passwordFile)
	if err != nil {
		return "", "", fmt.Errorf("password file: %w", err)
	}
	return c.username, strings.TrimRight(string(text), "\r\n"), nil
}

func (c credentials) loadAuthFile() (username, password string, err error) {
	text, err := os.ReadFile(c.authFile)
	if err != nil {
		return "", "", fmt.Errorf("auth file: %w", err)
	}
	auth := strings.TrimSpace(string(text))
	if username, password, found := strings.Cut(auth, ":"); found {
		return username, password, nil
	}
	return c.username, auth, nil
}

func (c credentials) provide(context.Context) (username, password string, err error) {
	return c.load()
}

type tlsFiles struct {
	ca, cert, key, serverName string
	insecure                  bool
}

func (t *tlsFiles) load(addr string) (*tls.Config, error) {
	config, err := certs.Files{CA: t.ca, Cert: t.cert, Key: t.key}.Client()
	if err != nil {
		return nil, err
	}
	host, _, _ := net.SplitHostPort(addr)
	config.ServerName = cmp.Or(t.serverName, host)
	config.InsecureSkipVerify = t.insecure
	return config, nil
}

// newClient returns a client for the master at addr, or under Sentinel for the
// named one. It never retries a command.
func (e *endpoint) newClient(addr string) *redis.Client {
	o := e.options(addr, e.auth)
	if e.mode != modeSentinel {
		o.DB = e.db
		return redis.NewClient(o)
	}
	// An unreadable file shows as Sentinel's refusal.
	username, password, _ := e.sentinelAuth.load()
	return redis.NewFailoverClient(&redis.FailoverOptions{
		MasterName:                 e.master,
		SentinelAddrs:              e.addrs,
		SentinelUsername:           username,
		SentinelPassword:           password,
		DB:                         e.db,
		Dialer:                     o.Dialer,
		CredentialsProviderContext: o.CredentialsProviderContext,
		Protocol:                   o.Protocol,
		DisableIdentity:            o.DisableIdentity,
		MaxRetries:                 o.MaxRetries,
		DialerRetries:              o.DialerRetries,
		DialTimeout:                2 * o.DialTimeout,
		ReadTimeout:                o.ReadTimeout,
		WriteTimeout:               o.WriteTimeout,
		PipelinePoolSize:           o.PipelinePoolSize,
	})
}

func (e *endpoint) options(addr string, auth credentials) *redis.Options {
	return &redis.Options{
		Network:                    e.network,
		Addr:                       addr,
		Dialer:                     e.dial,
		CredentialsProviderContext: auth.provide,
		Protocol:                   2,
		DisableIdentity:            true,
		MaxRetries:                 -1,
		DialerRetries:              1,
		DialTimeout:                max(e.timeout, minDialTimeout),
		ReadTimeout:                e.timeout,
		// One pool, so that batches use the connection that the probe has proved.
		PipelinePoolSize: -1,
		// A write blocks only when the socket's buffer is full.
		WriteTimeout: e.timeout + time.Second,
	}
}

func (e *endpoint) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: max(e.timeout, minDialTimeout)}
	raw, err := dialer.DialContext(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	conn := &patientConn{Conn: raw, timeout: e.timeout}
	if e.tls == nil {
		return conn, nil
	}
	config, err := e.tls.load(addr)
	if err != nil {
		return nil, errors.Join(err, raw.Close())
	}
	secure := tls.Client(conn, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		return nil, errors.Join(err, raw.Close())
	}
	return secureConn{Conn: secure, socket: conn}, nil
}

// A secureConn shows go-redis the socket under TLS, for the reason that
// patientConn.SyscallConn gives.
type secureConn struct {
	net.Conn
	socket *patientConn
}

func (c secureConn) SyscallConn() (syscall.RawConn, error) { return c.socket.SyscallConn() }

// A patientConn times out on Redis's silence, not on this process's slowness.
// An ordinary deadline can pass while a busy process has yet to read an answer
// that came in time. So a read with a deadline waits for the timeout in
// several slices, and a stall of any length uses up only one of them.
type patientConn struct {
	net.Conn
	timeout time.Duration
	bounded atomic.Bool
}

const timeoutSlices = 4

func (c *patientConn) Read(b []byte) (n int, err error) {
	if !c.bounded.Load() {
		return c.Conn.Read(b)
	}
	for range timeoutSlices {
		if err := c.Conn.SetReadDeadline(time.Now().Add(c.timeout / timeoutSlices)); err != nil {
			return 0, err
		}
		if n, err = c.Conn.Read(b); n > 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
	}
	return n, err
}

func (c *patientConn) SetReadDeadline(t time.Time) error {
	c.bounded.Store(!t.IsZero())
	if t.IsZero() {
		return c.Conn.SetReadDeadline(t)
	}
	return nil
}

func (c *patientConn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

// SyscallConn lets go-redis see that an idle connection was closed, before it
// writes a charge that could not be sent again.
func (c *patientConn) SyscallConn() (syscall.RawConn, error) {
	conn, ok := c.Conn.(syscall.Conn)
	if !ok {
		return nil, errors.ErrUnsupported
	}
	return conn.SyscallConn()
}
