package overrides

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/match"
	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/secret"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

const maxClientBytes = 1024

// notClients are the attributes that describe a request, and not who makes it.
var notClients = []string{
	rules.AttrPath, rules.AttrMethod, rules.AttrTier, rules.AttrMeter,
	rules.AttrRequestID, rules.AttrStatus, rules.AttrAdmitted,
}

// ParseClient reads attribute=value. A credential may be given as itself or as its
// digest. No error quotes the text, which may be one.
func ParseClient(text string) (override.Client, error) {
	c, isPair := override.Split(text)
	switch {
	case text == "":
		return c, errors.New("it names no client; expected one such as user=alice")
	case !isPair || !display.IsPlain(c.Attribute) || strings.Contains(c.Attribute, " "):
		return c, errors.New("the client is not attribute=value, such as user=alice")
	case c.Attribute == rules.AttrClient:
		return c, errors.New("client stands for several attributes; expected user, api_key or ip")
	case slices.Contains(notClients, c.Attribute) || strings.HasPrefix(c.Attribute, rules.QueryPrefix):
		return c, fmt.Errorf("%s does not name a client; write a rule for it in the policy", c.Attribute)
	}
	if !secret.IsDigest(c.Value) {
		c.Value = secret.Conceal(c.Attribute, c.Value)
	}
	normal, ok := match.NormaliseClient(c)
	switch {
	case len(c.Attribute)+len(c.Value) > maxClientBytes:
		return c, fmt.Errorf("the client has over %d bytes", maxClientBytes)
	case !ok && normal.Attribute == rules.AttrIP:
		return c, fmt.Errorf("ip is %s; expected an address, or a range such as 203.0.113.0/24", secret.Quote(c.Value))
	case !ok:
		return c, fmt.Errorf("%s has no value", c.Attribute)
	}
	return normal, nil
}

// warnOfAttribute is for one that the gateway has no reason to send.
func (c *checker) warnOfAttribute(domain *rules.Domain, attribute string) {
	if c.attributes[[2]string{domain.Name, attribute}] {
		return
	}
	c.attributes[[2]string{domain.Name, attribute}] = true
	if isRead(domain, attribute) {
		return
	}
	hint := ""
	if near := yamlfile.Resembled(attribute, domain.Attributes()); near != "" {
		hint = fmt.Sprintf("; did you mean %q?", near)
	}
	c.warn("domain %q makes no use of %s, so the override applies only if the gateway has it%s",
		domain.Name, yamlfile.QuoteChoice(attribute, clientAttributes(domain)), hint)
}

func isRead(domain *rules.Domain, attribute string) bool {
	if domain.IsPolicy() {
		return slices.Contains(domain.Attributes(), attribute)
	}
	return slices.ContainsFunc(domain.Rules, func(r *rules.Rule) bool {
		return hasKey(r, attribute) || attribute == rules.AttrIP && hasKey(r, rules.AttrRemoteAddress)
	})
}

// hasKey goes by a descriptor's name, which is key_value.key.
func hasKey(descriptor *rules.Rule, key string) bool {
	name := "." + descriptor.Name + "."
	return strings.Contains(name, "."+key+".") || strings.Contains(name, "."+key+"_")
}

// clientAttributes lists those that are likely to name the clients of some domains.
func clientAttributes(domains ...*rules.Domain) []string {
	names := []string{rules.AttrUser, rules.AttrAPIKey, rules.AttrIP, rules.AttrRemoteAddress, rules.AttrConsumer}
	for _, domain := range domains {
		for _, name := range domain.Attributes() {
			if _, err := ParseClient(name + "=x"); err == nil && !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	return names
}

// manyClients are the attributes whose one value stands for a whole part of a site.
var manyClients = []string{rules.AttrHost, rules.AttrRoute, rules.AttrService, rules.AttrGroup}

// ClientOf returns the client that an override would name to reach a denied
// subject, as display.Client shows that. It returns "" if there is no one such.
func ClientOf(domain *rules.Domain, rule, shown string) string {
	if strings.HasSuffix(shown, "…") {
		return ""
	}
	if subject, err := strconv.Unquote(shown); err == nil {
		shown = subject
	}
	parts := rules.SplitParts(shown)
	slices.SortStableFunc(parts, func(a, b rules.Entry) int {
		return cmp.Compare(rules.ScopeOf(a.Key), rules.ScopeOf(b.Key))
	})
	if len(parts) == 0 {
		return ""
	}
	key := parts[0].Key
	isOwn := rule == key || slices.Contains(domain.Attributes(), key) && !slices.Contains(manyClients, key)
	if !rules.IsIdentity(key) && rule != rules.BlockName && (len(parts) > 1 || !isOwn) {
		return ""
	}
	client, err := ParseClient(override.Client{Attribute: key, Value: parts[0].Value}.String())
	if err != nil {
		return ""
	}
	return client.String()
}
