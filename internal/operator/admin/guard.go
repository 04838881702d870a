package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/netip"
	"strings"
)

// IsLoopback reports whether only this machine can reach a listener.
func IsLoopback(addr net.Addr) bool {
	tcp, isTCP := addr.(*net.TCPAddr)
	return !isTCP || tcp.IP.IsLoopback()
}

// isOperator reports whether r may use the guarded routes.
func (s *Server) isOperator(r *http.Request) bool {
	if s.Token == "" {
		return s.Loopback
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	got := sha256.Sum256([]byte(token))
	want := sha256.Sum256([]byte(s.Token))
	return strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(got[:], want[:]) == 1
}

// guard applies Token to a route.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case s.isOperator(r):
			next.ServeHTTP(w, r)
		case s.Token == "":
			fail(w, http.StatusForbidden,
				"this route is off: the admin listener is not on loopback, and the server has no --admin-token")
		case r.Header.Get("Authorization") != "":
			w.Header().Set("WWW-Authenticate", "Bearer")
			fail(w, http.StatusUnauthorized, "the bearer token is not the server's --admin-token")
		default:
			w.Header().Set("WWW-Authenticate", "Bearer")
			fail(w, http.StatusUnauthorized,
				"this route needs the server's --admin-token as a bearer token, which weirctl takes as --token")
		}
	})
}

// refuseOtherOrigins keeps web pages from using the listener through an
// operator's browser. On loopback, where no token stands in the way, that
// includes a page whose host name has been pointed at 127.0.0.1.
func (s *Server) refuseOtherOrigins(next http.Handler) http.Handler {
	next = http.NewCrossOriginProtection().Handler(next)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy",
			"default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "+
				"form-action 'none'; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		w.Header().Set("Cache-Control", "no-store")
		if s.Loopback && !isLoopbackHost(r.Host) {
			fail(w, http.StatusForbidden, "the admin listener is on loopback, so call it as localhost or 127.0.0.1")
			return
		}
		next.ServeHTTP(w, r)
	})
}

func isLoopbackHost(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	addr, err := netip.ParseAddr(strings.Trim(host, "[]"))
	return strings.EqualFold(host, "localhost") || err == nil && addr.IsLoopback()
}
