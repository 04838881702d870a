package envoyconfig

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A Format is whose configuration to write.
type Format string

// The values of --format.
const (
	Envoy        Format = "envoy"
	Istio        Format = "istio"
	Contour      Format = "contour"
	EnvoyGateway Format = "envoy-gateway"
)

// Formats lists them all.
var Formats = []Format{Envoy, Istio, Contour, EnvoyGateway}

// Options are the flags of weirctl envoy, which describes each. An empty one
// gets the format's default.
type Options struct {
	Format                         Format
	AttributeSources, MeterSources []string
	WeirAddrs                      []string
	FailClosed                     bool

	// These are for the plain format.
	ListenAddr, UpstreamAddr string
	TrustedHops              uint32
	JWKS, Issuer             string
	Audiences, CORSOrigins   []string

	// These are for Istio and Envoy Gateway.
	Namespace, Gateway string
	Selector           map[string]string
	Listeners          []string
	JWTProviders       []string
}

// Defaults for addresses.
const (
	DefaultWeir        = "127.0.0.1:8081"
	DefaultClusterWeir = "weir.weir.svc.cluster.local:8081"
	DefaultListen      = "0.0.0.0:10000"
	DefaultUpstream    = "127.0.0.1:9000"
)

type address struct {
	Host string
	Port uint64
}

var hostName = regexp.MustCompile(`^[\w.-]+$`)

func parseAddress(flag, text string) (address, error) {
	host, port, _ := net.SplitHostPort(text)
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 || !hostName.MatchString(host) && !isIP(host) {
		return address{}, fmt.Errorf("%s is %q; expected HOST:PORT", flag, text)
	}
	return address{host, number}, nil
}

func isIP(host string) bool {
	_, err := netip.ParseAddr(host)
	return err == nil
}

// A keySet is where Envoy gets the keys that sign tokens: a URL's server, or else a file.
type keySet struct {
	Server *address
	TLS    bool
}

// settle checks the options that the format uses, and fills in their defaults.
func (g *gateway) settle() error {
	if len(g.WeirAddrs) == 0 && g.Format == Envoy {
		g.WeirAddrs = []string{DefaultWeir}
	} else if len(g.WeirAddrs) == 0 {
		g.WeirAddrs = []string{DefaultClusterWeir}
	}
	for _, text := range g.WeirAddrs {
		weir, err := parseAddress("--weir", text)
		if err != nil {
			return err
		}
		g.Weir = append(g.Weir, weir)
	}
	switch g.Format {
	case Istio:
		return g.settleIstio()
	case Contour:
		return g.settleContour()
	case EnvoyGateway:
		return g.settleEnvoyGateway()
	}
	return g.settleEnvoy()
}

func (g *gateway) settleEnvoy() (err error) {
	listen := cmp.Or(g.ListenAddr, DefaultListen)
	if strings.HasPrefix(listen, ":") {
		listen = "0.0.0.0" + listen
	}
	if g.Listen, err = parseAddress("--listen", listen); err != nil || !isIP(g.Listen.Host) {
		return fmt.Errorf("--listen is %q; expected IP:PORT", g.ListenAddr)
	}
	if g.Upstream, err = parseAddress("--upstream", cmp.Or(g.UpstreamAddr, DefaultUpstream)); err != nil {
		return err
	}
	for _, origin := range g.CORSOrigins {
		if origin != "*" && !isOrigin(origin) {
			return fmt.Errorf("--cors-origin is %q; expected *, or one such as https://app.example.com", origin)
		}
	}
	if !g.UsesTokens() {
		return nil
	}
	if g.JWKS == "" {
		return errors.New("a claim can be trusted only if Envoy verifies the token; add --jwks URL, or --jwks FILE")
	}
	g.KeySet, err = parseKeySet(g.JWKS)
	return err
}

func isOrigin(text string) bool {
	u, err := url.Parse(text)
	return err == nil && u.Host != "" && text == u.Scheme+"://"+u.Host && !strings.Contains(text, "*")
}

func parseKeySet(text string) (keySet, error) {
	if !strings.Contains(text, "://") {
		return keySet{}, checkKeyFile(text)
	}
	u, err := url.Parse(text)
	if err == nil && (u.Scheme == "http" || u.Scheme == "https") {
		port := cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
		if server, err := parseAddress("--jwks", net.JoinHostPort(u.Hostname(), port)); err == nil {
			return keySet{Server: &server, TLS: u.Scheme == "https"}, nil
		}
	}
	return keySet{}, fmt.Errorf("--jwks is %q; expected an http or https URL, or a file's path", text)
}

// checkKeyFile passes a file that is not here, since Envoy may run elsewhere.
func checkKeyFile(path string) error {
	var set struct{ Keys []json.RawMessage }
	if text, err := os.ReadFile(path); err == nil && (json.Unmarshal(text, &set) != nil || len(set.Keys) == 0) {
		return fmt.Errorf(`--jwks %s has no keys; expected a JSON Web Key Set`, path)
	}
	return nil
}

func (g *gateway) settleIstio() error {
	g.Namespace = cmp.Or(g.Namespace, "istio-system")
	switch {
	case g.Gateway != "" && len(g.Selector) > 0:
		return errors.New("--gateway and --selector both choose the proxies; expected only one")
	case g.Gateway != "":
		g.Selector = map[string]string{"gateway.networking.k8s.io/gateway-name": g.Gateway}
	case len(g.Selector) == 0:
		g.Selector = map[string]string{"istio": "ingressgateway"}
	}
	return g.checkNames()
}

func (g *gateway) settleContour() error {
	labels := strings.Split(g.Weir[0].Host, ".")
	if len(g.Weir) > 1 || isIP(g.Weir[0].Host) || len(labels) < 2 || len(labels) > 2 && labels[2] != "svc" {
		return errors.New("for Contour, --weir names one Service; expected SERVICE.NAMESPACE:PORT")
	}
	g.Weir[0].Host, g.Namespace = labels[0], labels[1]
	return g.checkNames()
}

// portListener is how Envoy Gateway names a listener under its XDSNameSchemeV2.
var portListener = regexp.MustCompile(`^(tcp|udp)-\d+$`)

func (g *gateway) settleEnvoyGateway() error {
	switch {
	case g.Gateway == "" || len(g.Listeners) == 0:
		return errors.New("name the Gateway with --gateway NAME, and each of its listeners with --listener NAME")
	case g.UsesTokens() && len(g.JWTProviders) == 0:
		return errors.New("claims are kept under their provider's name; " +
			"add --jwt-provider NAME, as your SecurityPolicy has it")
	}
	g.Namespace = cmp.Or(g.Namespace, "default")
	var names []string
	for _, name := range g.Listeners {
		if !portListener.MatchString(name) && !strings.Contains(name, "/") {
			name = g.Namespace + "/" + g.Gateway + "/" + name
		}
		if slices.Contains(names, name) {
			return fmt.Errorf("--listener names %s twice, which would count each request twice", name)
		}
		names = append(names, name)
	}
	g.Listeners = names
	return g.checkNames()
}

var objectName = regexp.MustCompile(`^([a-z0-9]([a-z0-9.-]*[a-z0-9])?)?$`)

func (g *gateway) checkNames() error {
	for _, name := range []string{g.Namespace, g.Gateway} {
		if !objectName.MatchString(name) {
			return fmt.Errorf("%q is not a Kubernetes name; expected lower-case letters, digits and dashes", name)
		}
	}
	return nil
}
