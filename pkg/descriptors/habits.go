package descriptors

import (
	"net/netip"
	"regexp"
	"strings"
)

// People bring the syntax of other tools, which is valid here but means only
// itself. Each function of this file returns advice for such text, or "".

var (
	regexSyntax = regexp.MustCompile(`\[.+\]|\\|\||\.\+|\(\.\*\)|\(\?|^\^|.\$$|(^|/)\.\*`)
	// A router's parameters: :id, <id> and <int:id>.
	routerParameter = regexp.MustCompile(`/(?::(\w+)|<(?:\w+:)?(\w+)>)(?:/|$)`)
	// A capture with more than a name: {id:[0-9]+}, {rest...} and {*rest}.
	fancyCapture = regexp.MustCompile(`\{[^}]*([:*=+]|\.\.\.)[^}]*\}`)
	negation     = regexp.MustCompile(`(?i)^(!|not |<>)`)
	// Several values in one, unlike "a,b" which a gateway may well send.
	spacedList    = regexp.MustCompile(`^[\w.@-]+(, +[\w.@-]+)+$`)
	prefixLength  = regexp.MustCompile(`^(ip|remote_address)\s*/\s*\d+$`)
	attributeList = regexp.MustCompile(`[,+|&\s]`)
)

func pathAdvice(pattern string) string {
	if names := routerParameter.FindStringSubmatch(pattern); names != nil {
		return "is matched as written; for any one segment, write {" + names[1] + names[2] + "}"
	}
	switch {
	case fancyCapture.MatchString(pattern):
		return "has a {name} that matches any one segment, whatever follows the name; write a plain {name}, or ** for any rest"
	case regexSyntax.MatchString(pattern):
		return "is not a regular expression; write * within a segment, a final ** for any rest, and a list for alternatives"
	}
	return ""
}

func valueAdvice(attribute, value string) string {
	_, notRange := netip.ParsePrefix(value)
	switch {
	case negation.MatchString(value):
		return "is matched exactly, not as a negation; to spare some requests, exempt them, " +
			"or give them a rule with limits: unlimited that replaces this one"
	case attribute == AttrMethod && (strings.EqualFold(value, "any") || strings.EqualFold(value, "all")):
		return "is taken as a method's name; for every method, leave method out"
	case attribute == AttrHost && strings.HasPrefix(value, "."):
		return "is matched exactly; for subdomains, start it with *."
	case attribute == AttrHost && strings.HasPrefix(value, "["): // An IPv6 address.
	case regexSyntax.MatchString(strings.ReplaceAll(value, "|", "")) && !isSecret(attribute) || strings.HasPrefix(value, "~"):
		return "is not a regular expression; list the values, such as [a, b]"
	case strings.Contains(value, "|") && attribute != AttrUser, spacedList.MatchString(value): // Auth0's users have a bar.
		return "is one value; for several, write a list such as [a, b]"
	case notRange == nil:
		return "is matched exactly; only ip takes a range, so match on ip"
	case strings.Contains(value, "*") && attribute != AttrHost:
		return "is matched exactly; a * is a wildcard only by itself, or in path and host"
	}
	return ""
}

func byAdvice(name string) string {
	switch {
	case prefixLength.MatchString(name):
		return "is taken as an attribute of your own; write by: ip, with ipv6_prefix for IPv6 networks. " +
			"For an IPv4 network, match on it and write by: []"
	case strings.HasPrefix(name, "{"):
		return "is taken as an attribute of your own; name a path's segment without its braces"
	case attributeList.MatchString(name):
		return "is taken as one attribute; for several, write a list such as [user, ip]"
	case strings.ContainsAny(name, ":$"):
		return "is taken as an attribute of your own; have the gateway send the value under a plain name, and write that"
	}
	switch strings.ToLower(name) {
	case "global", "all", "everyone", "none", "*":
		return "is taken as an attribute of your own; for one counter for all, write by: []"
	}
	return ""
}

func descriptorAdvice(e Entry) string {
	_, notRange := netip.ParsePrefix(e.Value)
	switch {
	case notRange == nil && e.Key != "masked_remote_address":
		return "is matched exactly, not as a range; use Envoy's masked_remote_address action and key, " +
			"or a policy file with match: {ip: …}"
	case strings.HasPrefix(e.Value, "^") || strings.Contains(e.Value, "/.*") || strings.Contains(e.Value, "]+"):
		return "is not a regular expression; write * for any run of characters"
	}
	return ""
}
