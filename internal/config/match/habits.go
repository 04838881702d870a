package match

import (
	"net/netip"
	"regexp"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/secret"
)

// People bring the syntax of other tools, which is valid here but means only
// itself. Each function of this file returns advice for such text, or "".

var (
	regexSyntax = regexp.MustCompile(`\[.+\]|\\|\||\.\+|\(\.\*\)|\(\?|^\^|.\$$|(^|/)\.\*`)
	// A router's parameters: :id, <id> and <int:id>.
	routerParameter = regexp.MustCompile(`/(?::(\w+)|<(?:\w+:)?(\w+)>)(?:/|$)`)
	// A capture with more than a name: {id:[0-9]+}, {rest...}, {*rest} and {png,jpg}.
	fancyCapture = regexp.MustCompile(`\{[^}]*([:*=+,|]|\.\.\.)[^}]*\}`)
	negation     = regexp.MustCompile(`(?i)^(!|not |<>)`)
	// Several values in one, unlike "a,b" which a gateway may well send.
	spacedList = regexp.MustCompile(`^[\w.@-]+(, +[\w.@-]+)+$`)
)

func adviceOn(attribute string, n *yaml.Node) string {
	switch {
	case n.Style&yaml.TaggedStyle != 0 && !strings.HasPrefix(n.Tag, "!!"):
		return "follows a YAML tag, which has no effect; remove the word that starts with !"
	case attribute == rules.AttrPath:
		return pathAdvice(n.Value)
	case attribute == rules.AttrIP || n.Value == "*":
		return ""
	}
	return valueAdvice(attribute, n.Value)
}

func pathAdvice(pattern string) string {
	if names := routerParameter.FindStringSubmatch(pattern); names != nil {
		return "is matched as written; for any one segment, write {" + names[1] + names[2] + "}"
	}
	switch {
	case fancyCapture.MatchString(pattern):
		return "has a {name} that matches any one segment, whatever is in the braces; " +
			"write a plain {name}, a list of paths, or ** for any rest"
	case regexSyntax.MatchString(pattern):
		return "is not a regular expression; write * within a segment, a final ** for any rest, " +
			"a list for alternatives, or {regex: PATTERN}"
	}
	return ""
}

func valueAdvice(attribute, value string) string {
	_, err := netip.ParsePrefix(value)
	isRange := err == nil
	looksLikeRegex := regexSyntax.MatchString(strings.ReplaceAll(value, "|", "")) && !secret.Is(attribute)
	hasAlternatives := strings.Contains(value, "|") && attribute != rules.AttrUser // Auth0's users have a bar.
	switch {
	case negation.MatchString(value):
		return "is matched exactly, not as a negation; write {not: VALUE}"
	case attribute == rules.AttrMethod && (strings.EqualFold(value, "any") || strings.EqualFold(value, "all")):
		return "is taken as a method's name; for every method, leave method out"
	case attribute == rules.AttrHost && strings.HasPrefix(value, "."):
		return "is matched exactly; for subdomains, start it with *."
	case attribute == rules.AttrHost && strings.HasPrefix(value, "["): // An IPv6 address.
	case looksLikeRegex, strings.HasPrefix(value, "~"):
		return "is not a regular expression; list the values, or write {regex: PATTERN}"
	case hasAlternatives, spacedList.MatchString(value):
		return "is one value; for several, write a list such as [a, b]"
	case isRange:
		return "is matched exactly; only ip takes a range, so match on ip"
	case strings.Contains(value, "*") && attribute != rules.AttrHost:
		return "is matched exactly; a * is a wildcard only by itself, or in path and host, so write {regex: PATTERN}"
	}
	return ""
}

var (
	slashedRegex = regexp.MustCompile(`^/.+/[imsg]+$`)
	// These two take only a pattern with no alternatives, of which they would see one.
	relativeRegex = regexp.MustCompile(`^\^\w[^*?{|][^|]*$`)
	portInRegex   = regexp.MustCompile(`^[^|\[]*\w:\d[^|]*$`)
)

func regexAdvice(attribute, source string) string {
	switch {
	case strings.Contains(source, "\b"):
		return `has a backspace, which is what \b means within double quotes; use single quotes`
	case attribute == rules.AttrPath && strings.Contains(source, `\?`):
		return "sees no query; match on query.NAME"
	case attribute == rules.AttrPath && len(source) > len("^/$") && strings.HasSuffix(source, "/$"):
		return "sees no trailing slash, so leave that out"
	case attribute == rules.AttrPath && relativeRegex.MatchString(source):
		return "can never match, since a path starts with a slash; write ^/"
	case attribute == rules.AttrHost && portInRegex.MatchString(source):
		return "sees no port, so leave that out"
	case strings.HasPrefix(source, "/^"), attribute != rules.AttrPath && slashedRegex.MatchString(source):
		return "has its slashes and flags matched as text; leave them out, and start with (?i) to ignore case"
	}
	return ""
}

// attributeAdvice is for the name in a match.
func attributeAdvice(name string) string {
	switch name {
	case rules.AttrClient:
		return "is a name for by, and no attribute of a request; match on user, api_key or ip"
	case "status":
		return "is taken as an attribute of the request; for the response's, write count: {status: ...} on the rule"
	case rules.QueryPrefix:
		return "names no parameter; write one such as query.format"
	}
	return ""
}

// misplaced says what to write for a key whose value is a mapping of attributes, or returns "".
func misplaced(key string) string {
	switch key {
	case "query":
		return "write each parameter as an attribute, such as query.format: csv"
	case "not":
		return "put not within the attribute, as in user: {not: alice}"
	case "except":
		return "write except beside match, on the rule"
	}
	return ""
}
