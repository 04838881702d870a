// Package denial reads a policy's "reply": the status and body that a denied client gets.
package denial

import (
	"encoding/json"
	"mime"
	"net/http"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// The content types of the bodies that Weir words itself.
const (
	JSON    = "application/json"
	Problem = "application/problem+json"
)

const maxBodyBytes = 64 << 10

// A Form is how a denial is answered.
type Form struct {
	Status      int
	ContentType string
	// Body is nil for Weir's own, of which ContentType says the kind.
	Body *Template
}

// Usual is the form of a file that says nothing.
var Usual = &Form{Status: http.StatusTooManyRequests, ContentType: JSON}

// Load returns outer, changed by what n says, if anything. A body and its content
// type are replaced together.
func Load(s yamlfile.Source, n *yaml.Node, outer *Form) *Form {
	if n == nil {
		return outer
	}
	form := *outer
	if n.Kind == yaml.ScalarNode {
		if n.Value != "problem" {
			s.Mismatch(n, "reply", "problem, or a mapping with status, content_type and body")
		}
		form.ContentType, form.Body = Problem, nil
		return &form
	}
	f := s.Mapping(n, "reply", "status", "content_type", "body")
	if status := f.Get("status"); status != nil {
		form.Status = int(s.Number(status, "status", 400, 599))
	}
	contentType, body := f.Get("content_type"), f.Get("body")
	if contentType != nil || body != nil {
		form.ContentType, form.Body = loadContentType(s, contentType), nil
	}
	switch {
	case body != nil:
		form.loadBody(s, body)
	case contentType != nil && form.ContentType != JSON && form.ContentType != Problem:
		s.Errorf(contentType, "reply has a content_type but no body; expected a body, or one of %s and %s",
			JSON, Problem)
	}
	return &form
}

func loadContentType(s yamlfile.Source, n *yaml.Node) string {
	text := s.OptionalText(n, "content_type")
	kind, _, err := mime.ParseMediaType(text)
	isPrintable := !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' })
	if n != nil && (err != nil || !strings.Contains(kind, "/") || !isPrintable) {
		s.Mismatch(n, "content_type", "a media type, such as text/html")
	}
	return text
}

func (form *Form) loadBody(s yamlfile.Source, n *yaml.Node) {
	if n.Kind != yaml.ScalarNode {
		s.Misshapen(n, "body", `text; put JSON in single quotes, as in '{"error":"${code}"}'`)
		return
	}
	if len(n.Value) > maxBodyBytes {
		s.Errorf(n, "body has %d bytes; expected at most %d", len(n.Value), maxBodyBytes)
		return
	}
	template, err := parseTemplate(n.Value)
	if err != nil {
		s.Errorf(n, "body %v", err)
		return
	}
	template.escape = appendJSON
	isJSON := json.Valid(template.Append(nil, &sampleValues))
	if form.ContentType == "" {
		form.ContentType = guessContentType(n.Value, isJSON)
	}
	kind, _, _ := mime.ParseMediaType(form.ContentType)
	switch {
	case strings.HasSuffix(kind, "/json") || strings.HasSuffix(kind, "+json"):
		if !isJSON && n.Value != "" {
			s.Warnf(n, "body is not valid JSON; put quotes round each name but ${limit} and ${retry_after}")
		}
	case kind == "text/html" || strings.HasSuffix(kind, "/xml") || strings.HasSuffix(kind, "+xml"):
		template.escape = appendMarkup
	default:
		template.escape = appendPlain
	}
	form.Body = template
}

func guessContentType(body string, isJSON bool) string {
	switch body = strings.TrimSpace(body); {
	case strings.HasPrefix(body, "{") || strings.HasPrefix(body, "[") && isJSON:
		return JSON
	case strings.HasPrefix(body, "<?xml"):
		return "application/xml"
	case strings.HasPrefix(body, "<"):
		return "text/html; charset=utf-8"
	}
	return "text/plain; charset=utf-8"
}
