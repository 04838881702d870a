package envoyconfig

import (
	"cmp"
	"embed"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"text/template"
	"time"

	"github.com/weir-limiter/weir/internal/config/rules"
)

// The configs are templates, and not Envoy's own types, so that they keep their
// comments and can be read and edited.
//
//go:embed templates
var templates embed.FS

func (g *gateway) render() (string, error) {
	t := template.New("")
	// include fills in a template, with each line but its first indented.
	include := func(name string, spaces int) (string, error) {
		var text strings.Builder
		err := t.ExecuteTemplate(&text, name+".yaml.tmpl", g)
		return strings.ReplaceAll(strings.TrimSpace(text.String()), "\n", "\n"+strings.Repeat(" ", spaces)), err
	}
	t.Funcs(template.FuncMap{
		"include":    include,
		"quote":      quote,
		"expression": expression,
		"join":       strings.Join,
		"contains":   slices.Contains[[]string],
		"seconds":    func(d time.Duration) string { return strconv.FormatFloat(d.Seconds(), 'f', -1, 64) + "s" },
	})
	if _, err := t.ParseFS(templates, "templates/*"); err != nil {
		return "", err
	}
	text, err := include(string(g.Format), 0)
	return text + "\n", err
}

var (
	plainText = regexp.MustCompile(`^[A-Za-z][\w./-]*$`)
	// keywords are not text to YAML 1.1, which Envoy and Kubernetes read.
	keywords = regexp.MustCompile(`(?i)^(y|n|yes|no|on|off|true|false|null)$`)
)

// quote returns text as a YAML scalar that can stand anywhere.
func quote(text string) string {
	if plainText.MatchString(text) && !keywords.MatchString(text) {
		return text
	}
	return strconv.Quote(text)
}

// Action returns the rate limit action that reads an attribute. If the attribute
// is absent, Envoy drops the whole descriptor, unless the action is optional.
func (b Binding) Action(optional bool) string {
	skip := ""
	if optional {
		skip = ", skip_if_absent: true"
	}
	switch b.Kind {
	case fromConnection:
		return "remote_address: {}"
	case fromEnvoy:
		return expression(b.Name, "filter_state['weir-id']")
	case fromHeader:
		return fmt.Sprintf("request_headers: {descriptor_key: %s, header_name: %s%s}",
			quote(b.Name), quote(b.Header), skip)
	}
	path := make([]string, len(b.Keys))
	for i, key := range b.Keys {
		path[i] = "{key: " + quote(key) + "}"
	}
	return fmt.Sprintf("metadata: {descriptor_key: %s, metadata_key: {key: %s, path: [%s]}%s}",
		quote(b.Name), quote(b.Namespace), strings.Join(path, ", "), skip)
}

// ReportAction is Action for a report, which reads a header as the filter "originals" kept it.
func (b Binding) ReportAction() string {
	if !b.isKept() {
		return b.Action(true)
	}
	return expression(b.Name, "filter_state['weir."+b.Header+"']")
}

// expression returns the action that gives an entry the value of some CEL, if it has one.
func expression(key, text string) string {
	return requiredExpression(key, text) + "\n              skip_if_error: true"
}

// HangUpAction gives a report the status of a denial, and drops it if there was a response.
func (g *gateway) HangUpAction() string {
	status := cmp.Or(g.Status, http.StatusTooManyRequests)
	return requiredExpression(rules.AttrStatus, fmt.Sprintf("{false: %d}[has(response.code)]", status))
}

// requiredExpression is expression, but drops the descriptor if the CEL has no value.
func requiredExpression(key, text string) string {
	return fmt.Sprintf(`extension:
            name: envoy.rate_limit_descriptors.expr
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor
              descriptor_key: %s
              text: %s`, quote(key), quote(text))
}
