package testenv

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/base/certs"
)

// A CA issues certificates for one test.
type CA struct {
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// NewCA returns a new self-signed authority.
func NewCA(t testing.TB) *CA {
	t.Helper()
	ca := &CA{}
	ca.cert, ca.key = ca.sign(t, &x509.Certificate{
		Subject:               pkix.Name{CommonName: "test CA"},
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign,
	})
	return ca
}

// Issue writes ca.crt, tls.crt and tls.key to dir. The certificate suits a
// client or a server, and is valid for name and 127.0.0.1.
func (ca *CA) Issue(t testing.TB, dir, name string) certs.Files {
	t.Helper()
	cert, key := ca.sign(t, &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	})
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	Must(t, err)
	write := func(file, kind string, der []byte) string {
		return WriteFile(t, dir, file, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return certs.Files{
		CA:   write("ca.crt", "CERTIFICATE", ca.cert.Raw),
		Cert: write("tls.crt", "CERTIFICATE", cert.Raw),
		Key:  write("tls.key", "PRIVATE KEY", keyDER),
	}
}

func (ca *CA) sign(t testing.TB, template *x509.Certificate) (*x509.Certificate, *ecdsa.PrivateKey) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Must(t, err)
	template.NotBefore = time.Now().Add(-time.Hour)
	template.NotAfter = time.Now().Add(time.Hour)
	parent := ca.cert
	signer := ca.key
	if parent == nil {
		parent = template
		signer = key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	Must(t, err)
	cert, err := x509.ParseCertificate(der)
	Must(t, err)
	return cert, key
}
