package envoyconfig

import (
	"fmt"
	"regexp"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/weir-limiter/weir/internal/config/rules"
)

// A kind of source is written before its first colon.
type kind string

const (
	fromHeader   kind = "header"
	fromClaim    kind = "jwt"
	fromMetadata kind = "metadata"
	fromNowhere  kind = "none"
	// fromConnection is the client's address. Users need not ask for it.
	fromConnection kind = "connection"
	// fromEnvoy is an id that it makes up. The client may have chosen x-request-id.
	fromEnvoy kind = "envoy"
)

// A Binding says where the gateway finds an attribute, or a meter's amount.
type Binding struct {
	Name string
	Kind kind
	// Header is for fromHeader. Keys lead to a claim, or to a value in Namespace.
	Header, Namespace string
	Keys              []string
}

// builtIn are the attributes that every request has.
var builtIn = map[string]Binding{
	rules.AttrIP:     {Name: rules.AttrIP, Kind: fromConnection},
	rules.AttrMethod: {Name: rules.AttrMethod, Kind: fromHeader, Header: ":method"},
	rules.AttrPath:   {Name: rules.AttrPath, Kind: fromHeader, Header: ":path"},
	rules.AttrHost:   {Name: rules.AttrHost, Kind: fromHeader, Header: ":authority"},
}

func (b Binding) isAlwaysSent() bool {
	return b.Kind == fromConnection || b.Kind == fromEnvoy || strings.HasPrefix(b.Header, ":")
}

// isKept reports whether it is a header that a route may change, and that a format string can name.
func (b Binding) isKept() bool {
	return b.Kind == fromHeader && b.Header != ":method" && formatWord.MatchString(strings.TrimPrefix(b.Header, ":"))
}

// parseAttribute reads the value of --attribute.
func parseAttribute(text string) (Binding, error) {
	b, ok := parseBinding(text)
	if !ok {
		return b, fmt.Errorf("--attribute is %q; expected NAME=header:HEADER, NAME=jwt:CLAIM, "+
			"NAME=metadata:NAMESPACE:KEY or NAME=none, one to a flag", text)
	}
	if b.Name == rules.AttrRemoteAddress {
		b.Name = rules.AttrIP
	}
	return b, nil
}

// formatWord is what can stand in one of Envoy's format strings, which have no escapes.
var formatWord = regexp.MustCompile(`^[\w./-]+$`)

// parseMeter reads the value of --meter.
func parseMeter(text string) (Binding, error) {
	b, ok := parseBinding(text)
	words := b.Header + b.Namespace + strings.Join(b.Keys, "")
	if !ok || b.Kind == fromClaim || b.Kind != fromNowhere && !formatWord.MatchString(words) {
		return b, fmt.Errorf("--meter is %q; expected NAME=header:RESPONSE_HEADER, "+
			"NAME=metadata:NAMESPACE:KEY or NAME=none", text)
	}
	return b, nil
}

func parseBinding(text string) (b Binding, ok bool) {
	name, source, _ := strings.Cut(text, "=")
	prefix, rest, _ := strings.Cut(source, ":")
	b = Binding{Name: name, Kind: kind(prefix)}
	switch b.Kind {
	case fromHeader:
		b.Header = strings.ToLower(rest)
		if b.Header == "host" {
			b.Header = ":authority" // Envoy keeps it under that name.
		}
		ok = httpguts.ValidHeaderFieldName(strings.TrimPrefix(rest, ":"))
	case fromClaim:
		b.Keys = claimKeys(rest)
		ok = true
	case fromMetadata:
		keys := strings.Split(rest, ":")
		b.Namespace, b.Keys = keys[0], keys[1:]
		ok = b.Namespace != "" && len(b.Keys) > 0
	case fromNowhere:
		ok = source == prefix
	}
	for _, key := range b.Keys {
		ok = ok && key != ""
	}
	// That is several bindings in one flag, as --selector takes them.
	isList := strings.Contains(rest, ",") && strings.Contains(rest, "=")
	return b, ok && name != "" && !isList
}

// claimKeys reads dots as nesting, except in a claim that is named by a URI.
func claimKeys(claim string) []string {
	if strings.ContainsAny(claim, ":/") {
		return []string{claim}
	}
	return strings.Split(claim, ".")
}

// AmountFormat returns the format string that reads a meter's amount.
func (b Binding) AmountFormat() string {
	if b.Kind == fromHeader {
		return "%DYNAMIC_METADATA(weir:" + b.Header + ")%" // The filter "amounts" puts it there.
	}
	return "%DYNAMIC_METADATA(" + b.Namespace + ":" + strings.Join(b.Keys, ":") + ")%"
}
