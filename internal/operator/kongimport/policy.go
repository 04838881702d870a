package kongimport

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/denial"
	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/secret"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/operator/kongfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

// ownLimits is the tier of the consumers that have an entry for all their requests.
// It lifts the wider rules, which each such entry would otherwise have to list.
const ownLimits = "own-limits"

// These types are the part of a policy's YAML that an import needs.
type (
	policy struct {
		Domain     string              `yaml:"domain"`
		Headers    []rules.HeaderStyle `yaml:"headers,flow"`
		IPv6Prefix int                 `yaml:"ipv6_prefix"`
		Reply      reply               `yaml:"reply"`
		Assign     []assignment        `yaml:"assign,omitempty"`
		Rules      []rule              `yaml:"rules"`
	}
	assignment struct {
		Tier  string              `yaml:"tier"`
		Match map[string][]string `yaml:"match,flow"`
	}
	rule struct {
		Name           string            `yaml:"name"`
		Match          map[string]string `yaml:"match,flow,omitempty"`
		By             []string          `yaml:"by,flow"`
		Limits         []limit           `yaml:"limits,flow"`
		Tiers          map[string]string `yaml:"tiers,flow,omitempty"`
		Replaces       []string          `yaml:"replaces,flow,omitempty"`
		Hidden         bool              `yaml:"hidden,omitempty"`
		OnStoreFailure string            `yaml:"on_store_failure,omitempty"`
		Reply          reply             `yaml:"reply,omitempty"`
	}
	limit struct {
		Rate      string `yaml:"rate,omitempty"`
		Algorithm string `yaml:"algorithm,omitempty"`
		Quota     string `yaml:"quota,omitempty"`
	}
	reply struct {
		Status      int    `yaml:"status,omitempty"`
		ContentType string `yaml:"content_type,omitempty"`
		Body        string `yaml:"body,omitempty"`
	}
)

func render(entry pluginEntry, p policy) (string, error) {
	var comment, text strings.Builder
	if err := encode(&comment, []pluginEntry{entry}); err != nil {
		return "", err
	}
	text.WriteString("# Written by weirctl import kong. In Kong, put this one global entry in\n")
	text.WriteString("# place of all those of " + bundledPlugin + ":\n#\n")
	for line := range strings.Lines(comment.String()) {
		text.WriteString("#   " + line)
	}
	text.WriteString("\n")
	err := encode(&text, p)
	return text.String(), err
}

func encode[Value any](to *strings.Builder, value Value) error {
	encoder := yaml.NewEncoder(to)
	encoder.SetIndent(2)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	return encoder.Close()
}

func (im *importer) policyFor(domain string) policy {
	p := policy{
		Domain:     domain,
		Headers:    []rules.HeaderStyle{rules.HeadersKong},
		IPv6Prefix: 128, // Kong counts each address by itself.
		Reply:      replyWith(usualMessage),
	}
	im.nameRules()
	var consumers []string
	for _, e := range im.entries {
		if isConsumerWide(e.Scope) {
			consumers = append(consumers, e.Scope.Consumer.Label())
		}
	}
	if len(consumers) > 0 {
		p.Assign = []assignment{
			{ownLimits, map[string][]string{im.attributeOf(kongfile.Consumer): consumers}},
			{rules.AnonymousTier, map[string][]string{rules.AttrTier: {ownLimits}}}, // A tag must not give it.
		}
	}
	for _, e := range im.entries {
		r := im.ruleFor(e)
		if len(consumers) > 0 && e.Scope.Consumer == nil && len(e.Scope.Parts()) <= 1 {
			r.Tiers = map[string]string{ownLimits: "unlimited"}
		}
		p.Rules = append(p.Rules, r)
		if e.limitBy == byPath {
			p.Rules = append(p.Rules, pathRule(e, r))
		}
	}
	return p
}

func isConsumerWide(s kongfile.Scope) bool { return s.Consumer != nil && len(s.Parts()) == 1 }

func (im *importer) nameRules() {
	taken := map[string]bool{}
	unique := func(stem string) string {
		name := stem
		for n := 2; taken[name]; n++ {
			name = fmt.Sprint(stem, "-", n)
		}
		taken[name] = true
		return name
	}
	for _, e := range im.entries {
		var words []string
		for _, part := range e.Scope.Parts() {
			words = append(words, string(part.Kind), strings.Map(withoutControls, part.Label()))
		}
		e.ruleNames = []string{unique(cmp.Or(strings.Join(words, "-"), "global"))}
		if e.limitBy == byPath {
			e.ruleNames = append(e.ruleNames, unique(e.ruleNames[0]+"-path"))
		}
	}
}

func withoutControls(r rune) rune {
	if unicode.IsControl(r) {
		return '_'
	}
	return r
}

// attributeOf prefers user to consumer where they agree, since Envoy can send it too.
func (im *importer) attributeOf(kind kongfile.Kind) string {
	if kind == kongfile.Consumer && !im.hasAnonymous {
		return rules.AttrUser
	}
	return string(kind)
}

func (im *importer) ruleFor(e *entry) rule {
	r := rule{Name: e.ruleNames[0], Match: map[string]string{}, By: []string{im.countedBy(e)}, Hidden: e.hidesHeaders}
	for _, part := range e.Scope.Parts() {
		r.Match[im.attributeOf(part.Kind)] = part.Label()
	}
	for _, period := range periods {
		switch rate := fmt.Sprint(e.counts[period], "/", period); {
		case e.counts[period] == 0:
		case period == "month" || period == "year": // Only these differ in length from one to the next.
			r.Limits = append(r.Limits, limit{Quota: rate})
		default:
			r.Limits = append(r.Limits, limit{Rate: rate, Algorithm: engine.FixedWindow.String()})
		}
	}
	// A rule that is replaced replaces nothing, so each lists all that it hides.
	for _, other := range im.entries {
		if e.Scope.Hides(other.Scope) && !isConsumerWide(e.Scope) {
			r.Replaces = append(r.Replaces, other.ruleNames...)
		}
	}
	switch {
	case e.store == inMemory:
	case e.isTolerant:
		r.OnStoreFailure = engine.FallbackAllow.String()
	default:
		r.OnStoreFailure = engine.FallbackError.String()
	}
	if e.message != usualMessage {
		r.Reply = replyWith(e.message)
	}
	if e.status != http.StatusTooManyRequests {
		r.Reply.Status = e.status
	}
	return r
}

var patternSigns = strings.NewReplacer("*", "%2A", "{", "%7B", "}", "%7D", "?", "%3F", "#", "%23")

// pathRule is for the one path that has a single counter. The entry counts all
// its other requests by address.
func pathRule(e *entry, others rule) rule {
	r := others
	r.Name = e.ruleNames[1]
	r.Match = map[string]string{rules.AttrPath: patternSigns.Replace(e.path)}
	maps.Copy(r.Match, others.Match)
	r.By = []string{}
	r.Replaces = append([]string{others.Name}, others.Replaces...)
	return r
}

// replyWith escapes a message only if it must. Kong never does, so one may be escaped already.
func replyWith(message string) reply {
	body := []byte(`{"message":"` + message + `"}`)
	if !json.Valid(body) {
		body, _ = json.Marshal(map[string]string{"message": message}) // Strings cannot fail.
	}
	return reply{ContentType: denial.JSON + "; charset=utf-8", Body: denial.Literal(string(body))}
}

// countedBy returns an attribute for which, as in Kong, the address stands in.
func (im *importer) countedBy(e *entry) string {
	switch e.limitBy {
	case byConsumer:
		if im.hasAnonymous {
			return rules.AttrConsumer
		}
		return rules.AttrClient
	case byCredential:
		return rules.AttrAPIKey
	case byService:
		return rules.AttrService
	case byHeader:
		name := headerAttribute(e.header)
		im.headers[name] = cmp.Or(im.headers[name], e.header)
		return name
	}
	return rules.AttrIP
}

var (
	credentialName = regexp.MustCompile(`token|secret|key|auth|cookie|session|password`)
	ownNames       = []string{
		rules.AttrRemoteAddress, rules.AttrMeter, rules.AttrGroup,
		rules.AttrRoute, rules.AttrService, rules.AttrConsumer,
	}
)

// headerAttribute names a header's attribute. A credential gets a name that has
// its values stored and shown only as digests.
func headerAttribute(header string) string {
	name := strings.ToLower(strings.ReplaceAll(header, "-", "_"))
	resembled, _ := yamlfile.Nearest(name, match.WellKnown)
	if resembled != "" || slices.Contains(ownNames, name) {
		name = "header_" + name
	}
	if credentialName.MatchString(name) && !secret.Is(name) {
		name += "_" + rules.AttrAPIKey
	}
	return name
}
