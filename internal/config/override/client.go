package override

import (
	"cmp"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/config/secret"
)

// AddressAttribute is the one attribute whose value may be a range.
const AddressAttribute = "ip"

// A Client is one attribute's value. A credential's is its digest, and an
// address's is as AppendRange writes it.
type Client struct{ Attribute, Value string }

// String returns attribute=value, in Go's quotes if it would not be read back
// from a terminal or a spreadsheet as it is. Split undoes it.
func (c Client) String() string {
	text := c.Attribute + "=" + c.Value
	if !display.IsPlain(text) || strings.TrimSpace(text) != text || text[0] == '"' || isEscaped(c.Value) {
		return strconv.Quote(text)
	}
	return text
}

// Split reports whether text is an attribute and a value, and returns them. It also takes a
// value as a counter's subject has it, since that is what people copy from other commands.
func Split(text string) (c Client, ok bool) {
	isQuoted := strings.HasPrefix(text, `"`)
	if isQuoted {
		text, _ = strconv.Unquote(text) // An error leaves nothing.
	}
	c.Attribute, c.Value, _ = strings.Cut(text, "=")
	if !isQuoted && isEscaped(c.Value) {
		c.Value = unescaper.Replace(c.Value)
	}
	return c, c.Attribute != "" && c.Value != ""
}

var (
	escapedValue = regexp.MustCompile(`^([^,=\\]|\\[,=\\])*$`)
	unescaper    = strings.NewReplacer(`\,`, `,`, `\=`, `=`, `\\`, `\`)
)

func isEscaped(value string) bool {
	return strings.Contains(value, `\`) && escapedValue.MatchString(value)
}

// AppendRange writes a single address with no length.
func AppendRange(b []byte, addresses netip.Prefix) []byte {
	if addresses.IsSingleIP() {
		return addresses.Addr().AppendTo(b)
	}
	return addresses.AppendTo(b)
}

// A selector is a way in which a request is looked up.
type selector struct {
	attribute string
	// isIPv6 and bits are those of a range.
	isIPv6 bool
	bits   int
}

func (c Client) selector() selector {
	s := selector{attribute: c.Attribute}
	if c.Attribute == AddressAttribute {
		text, length, isRange := strings.Cut(c.Value, "/")
		addr, _ := netip.ParseAddr(text) // One that is not valid is never found.
		s.isIPv6 = addr.Is6()
		s.bits = addr.BitLen()
		if isRange {
			s.bits, _ = strconv.Atoi(length)
		}
	}
	return s
}

// compareSelectors puts the narrowest first.
func compareSelectors(a, b selector) int {
	return cmp.Or(
		cmp.Compare(breadthOf(a.attribute), breadthOf(b.attribute)),
		strings.Compare(a.attribute, b.attribute),
		cmp.Compare(b.bits, a.bits),
	)
}

func breadthOf(attribute string) int {
	switch {
	case secret.Is(attribute):
		return 0
	case attribute == "user":
		return 1
	case attribute == "consumer":
		return 2
	case attribute == AddressAttribute:
		return 4
	}
	return 3
}
