package envoyconfig

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/policy"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// A binder finds a source for each thing that a policy reads, and gathers what is wrong.
type binder struct {
	format Format
	errs   []error
	notes  []string
}

func (b *binder) err() error { return errors.Join(b.errs...) }

func (b *binder) failf(format string, args ...any) {
	b.errs = append(b.errs, fmt.Errorf(format, args...))
}

func (b *binder) notef(format string, args ...any) {
	b.notes = append(b.notes, fmt.Sprintf(format, args...))
}

// given reads the values of a flag. It notes those that name none of the inputs.
func (b *binder) given(
	flag string, values []string, parse func(string) (Binding, error), inputs []policy.Input,
) map[string]Binding {
	names := make([]string, len(inputs))
	for i, input := range inputs {
		names[i] = input.Name
	}
	given := map[string]Binding{}
	for _, value := range values {
		binding, err := parse(value)
		if _, twice := given[binding.Name]; err != nil {
			b.errs = append(b.errs, err)
		} else if twice {
			b.failf("%s names %s twice; expected one source", flag, binding.Name)
		}
		given[binding.Name] = binding
	}
	for _, name := range slices.Sorted(maps.Keys(given)) {
		if slices.Contains(names, name) || given[name].Kind == fromNowhere {
			continue
		}
		hint := ""
		if near, _ := yamlfile.Nearest(name, names); near != "" {
			hint = fmt.Sprintf("; did you mean %s?", near)
		}
		b.notef("%s %s is left out, since the policy does not read it%s", flag, name, hint)
	}
	return given
}

func (b *binder) bindAttributes(inputs policy.Inputs, sources []string) (bound []Binding) {
	given := b.given("--attribute", sources, parseAttribute, inputs.Attributes)
	for _, input := range inputs.Attributes {
		binding, isGiven := given[input.Name]
		own, isBuiltIn := builtIn[input.Name]
		switch {
		case binding.Kind == fromNowhere:
			continue
		case isGiven:
			b.check(binding)
			bound = append(bound, binding)
		case !isBuiltIn && input.Required:
			b.failf("%v: the policy reads %s, which Envoy cannot know; add %s, or --attribute %[2]s=none to go without",
				input.Place, input.Name, b.example(input.Name))
		}
		if isBuiltIn { // After a source that was given, it stands in where that has no value.
			bound = append(bound, own)
		}
	}
	b.checkCaller(inputs, given)
	return bound
}

// example suggests a source that the format can use.
func (b *binder) example(name string) string {
	if b.format == Contour {
		return "--attribute " + name + "=header:HEADER"
	}
	return "--attribute " + name + "=jwt:CLAIM or " + name + "=header:HEADER"
}

// istioLists are the claims that Istio splits at their spaces.
var istioLists = []string{"scope", "permission"}

func (b *binder) check(binding Binding) {
	switch {
	case b.format == Contour && (binding.Kind == fromClaim || binding.Kind == fromMetadata):
		b.failf("Contour can send only headers and the address, so %s cannot come from %s; "+
			"have an authorization server put it in a header", binding.Name, binding.Kind)
	case b.format == Istio && binding.Kind == fromClaim && slices.Contains(istioLists, binding.Keys[0]):
		b.failf("Istio turns the claim %s into a list, which Envoy cannot send; expected a claim that is a string",
			binding.Keys[0])
	case b.format == Envoy && binding.Kind == fromMetadata:
		b.notef("%s is absent until you add a filter before weir that sets the metadata %s",
			binding.Name, binding.Namespace)
	case binding.Kind == fromHeader && !binding.isAlwaysSent():
		b.notef("a client can choose its own %s, unless something before the rate limit filter checks or sets %s",
			binding.Name, binding.Header)
	}
}

// checkCaller is for a policy that tells callers apart by user or API key,
// without naming either.
func (b *binder) checkCaller(inputs policy.Inputs, given map[string]Binding) {
	_, hasUser := given[rules.AttrUser]
	_, hasKey := given[rules.AttrAPIKey]
	switch {
	case hasUser || hasKey:
	case inputs.DefaultTier != nil:
		b.failf("%v: default_tier is for callers with a user or api_key, which Envoy cannot know; "+
			"add %s, or --attribute user=none to go without", *inputs.DefaultTier, b.example(rules.AttrUser))
	case inputs.CountsClients && given[rules.AttrIP].Kind == fromNowhere:
		b.notef("nothing tells clients apart, so all share one counter; add %s", b.example(rules.AttrUser))
	case inputs.CountsClients:
		b.notef("clients are told apart by address alone; to count each user, add %s", b.example(rules.AttrUser))
	}
}

func (b *binder) bindMeters(inputs policy.Inputs, sources []string) (bound []Binding) {
	given := b.given("--meter", sources, parseMeter, inputs.Meters)
	for _, input := range inputs.Meters {
		switch binding, isGiven := given[input.Name]; {
		case binding.Kind == fromNowhere:
		case b.format == Contour:
			b.failf("%v: Contour cannot report amounts, so meter %s would limit nothing; "+
				"if something else reports it, add --meter %[2]s=none", input.Place, input.Name)
		case !isGiven:
			b.failf("%v: nothing says where the amounts of meter %s come from; "+
				"add --meter %[2]s=header:RESPONSE_HEADER", input.Place, input.Name)
		default:
			bound = append(bound, binding)
		}
	}
	return bound
}

// noteOptions points out those that do less than they seem to.
func (b *binder) noteOptions(g *gateway) {
	hasTokenFlag := g.JWKS != "" || g.Issuer != "" || len(g.Audiences)+len(g.JWTProviders) > 0
	if hasTokenFlag && !g.UsesTokens() {
		b.notef("the flags for tokens are left out and nothing verifies one, since no attribute is read from a claim")
	}
	if g.UsesTokens() && g.Format == Envoy && g.KeySet.Server == nil {
		if _, err := os.Stat(g.JWKS); err != nil {
			b.notef("--jwks %s is taken as a file, which is not here; Envoy will not start without it", g.JWKS)
		}
	}
	for _, listener := range g.Listeners {
		quic := listener + "-quic"
		if port, isByPort := strings.CutPrefix(listener, "tcp-"); isByPort && portListener.MatchString(listener) {
			quic = "udp-" + port
		}
		mayHaveTLS := strings.Contains(listener, "https") || strings.HasSuffix(listener, "443")
		isQUIC := strings.HasSuffix(listener, "-quic") || strings.HasPrefix(listener, "udp-")
		if mayHaveTLS && !isQUIC && !slices.Contains(g.Listeners, quic) {
			b.notef("if HTTP/3 is on, its requests are not limited until you add --listener %s", quic)
		}
	}
}
