// Package certs builds TLS settings from PEM files. The files are read for
// each new connection, so rotated certificates need no restart.
package certs

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync/atomic"
)

// Files names PEM files: one's own certificate and key, and the authorities
// that the peer's certificate must come from.
type Files struct {
	Cert, Key, CA string
}

func (f Files) load() (own []tls.Certificate, authorities *x509.CertPool, err error) {
	if (f.Cert == "") != (f.Key == "") {
		return nil, nil, errors.New("TLS needs a certificate and its key together")
	}
	if f.Cert != "" {
		pair, err := tls.LoadX509KeyPair(f.Cert, f.Key)
		if err != nil {
			return nil, nil, fmt.Errorf("TLS certificate %s and key %s: %w", f.Cert, f.Key, err)
		}
		own = []tls.Certificate{pair}
	}
	if f.CA != "" {
		pem, err := os.ReadFile(f.CA)
		if err != nil {
			return nil, nil, fmt.Errorf("TLS CA: %w", err)
		}
		authorities = x509.NewCertPool()
		if !authorities.AppendCertsFromPEM(pem) {
			return nil, nil, fmt.Errorf("TLS CA %s: expected a PEM certificate", f.CA)
		}
	}
	return own, authorities, nil
}

// Client returns the settings for one outgoing connection. With no CA, it
// trusts the system's authorities.
func (f Files) Client() (*tls.Config, error) {
	own, authorities, err := f.load()
	if err != nil {
		return nil, err
	}
	return &tls.Config{Certificates: own, RootCAs: authorities, MinVersion: tls.VersionTLS12}, nil
}

// Server returns the settings for a gRPC listener. With a CA, clients must
// present a certificate, valid for clientName if that is given. While the
// files cannot be read, as in the middle of a rotation, the last good ones serve.
func (f Files) Server(clientName string, log *slog.Logger) (*tls.Config, error) {
	first, err := f.server(clientName)
	if err != nil {
		return nil, err
	}
	var lastGood atomic.Pointer[tls.Config]
	var failing atomic.Bool
	lastGood.Store(first)
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
			config, err := f.server(clientName)
			if wasFailing := failing.Swap(err != nil); err == nil {
				lastGood.Store(config)
			} else if !wasFailing {
				log.Error("keeping the last good TLS certificate", "error", err)
			}
			return lastGood.Load(), nil
		},
	}, nil
}

func (f Files) server(clientName string) (*tls.Config, error) {
	own, authorities, err := f.load()
	switch {
	case err != nil:
		return nil, err
	case own == nil:
		return nil, errors.New("a TLS server needs a certificate and its key")
	case clientName != "" && authorities == nil:
		return nil, errors.New("checking a TLS client's name needs a client CA")
	}
	config := &tls.Config{Certificates: own, MinVersion: tls.VersionTLS12, NextProtos: []string{"h2"}}
	if authorities != nil {
		config.ClientCAs = authorities
		config.ClientAuth = tls.RequireAndVerifyClientCert
	}
	if clientName != "" {
		config.VerifyConnection = func(state tls.ConnectionState) error {
			return state.PeerCertificates[0].VerifyHostname(clientName)
		}
	}
	return config, nil
}
