package policy

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/limits"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

// This file reads what a rule does after a response, or after a denial.

var (
	countKeys = []string{"status"}
	banKeys   = []string{"after", "for"}
)

// loadCounted reads "count". It returns nil if n is.
func (l *loader) loadCounted(r *rule, n *yaml.Node) *rules.Statuses {
	if n == nil {
		return nil
	}
	mark := l.Mark()
	list := l.Mapping(n, "count", countKeys...).Get("status")
	counted := &rules.Statuses{}
	if list != nil && list.Kind == yaml.MappingNode {
		list = l.Mapping(list, "status", "not").Get("not")
		counted.IsNegated = true
	}
	switch {
	case !mark.Clean():
	case list == nil || len(yamlfile.Items(list)) == 0:
		l.Errorf(n, "count names no status; expected one such as {status: [401, 403]}")
	case r.Meter != "":
		l.Errorf(n, "count does not go with meter, which is charged whatever amount the gateway reports")
	case len(r.limits) == 0:
		l.Errorf(n, "count is for a rule's own limits, and this rule has none")
	default:
		for item := range l.Each(yamlfile.Items(list)) {
			l.addStatus(counted, item)
		}
	}
	return counted
}

var (
	statusOrClass = regexp.MustCompile(`^[1-5](\d\d|xx)$`)
	statusRange   = regexp.MustCompile(`^\d{3} ?(-|\.\.) ?\d{3}$`)
)

func (l *loader) addStatus(counted *rules.Statuses, n *yaml.Node) {
	text := strings.ToLower(n.Value)
	if statusRange.MatchString(text) {
		l.Errorf(n, "status is the range %s; expected a class such as 4xx, or a list", text)
		return
	}
	if !statusOrClass.MatchString(text) {
		l.Mismatch(n, "status", "a number from 100 to 599, or a class such as 4xx")
		return
	}
	first, _ := strconv.Atoi(strings.ReplaceAll(text, "x", "0"))
	last, _ := strconv.Atoi(strings.ReplaceAll(text, "x", "9"))
	for status := first; status <= last; status++ {
		counted.Listed[status] = true
	}
	counted.Written = append(counted.Written, text)
}

// loadBan returns nil if n is. It needs the rule's limits and its "by".
func (l *loader) loadBan(r *rule, n *yaml.Node) *rules.Ban {
	if n == nil {
		return nil
	}
	mark := l.Mark()
	f := l.Mapping(n, "ban", banKeys...)
	ban := &rules.Ban{After: 1, Within: time.Second, For: time.Second}
	if after := f.Get("after"); after != nil {
		count, unit, err := limits.ParseRate(after.Value)
		ban.After, ban.Within = count, unit.Length
		if err != nil || count < 1 || ban.Strikes(engine.Check{}).Limit.Validate() != nil {
			l.Mismatch(after, "after", "from 1 to 10,000 denials in a period, such as 3/10m")
		}
	}
	switch length := f.Get("for"); {
	case !mark.Clean():
	case length == nil:
		l.Errorf(n, "the ban does not say how long it lasts; expected one such as {for: 1h}")
	case len(r.limits) == 0:
		l.Errorf(n, "a ban follows a rule's own denials, and this rule has no limits")
	case !r.tellsClientsApart():
		l.Errorf(n, "the rule's counter is shared, so one client would get all of them banned; add client to by")
	default:
		ban.For = limits.Duration(l.Source, length, "for")
		if err := ban.Limit().Validate(); err != nil {
			l.Errorf(length, "%v", err)
		}
	}
	return ban
}

// sharedParts are the attributes that many clients have in common.
var sharedParts = []string{
	rules.AttrPath, rules.AttrMethod, rules.AttrHost, rules.AttrTier,
	rules.AttrRoute, rules.AttrService, rules.AttrGroup,
}

// tellsClientsApart takes an attribute of the site's own, such as a tenant, to name a client.
func (r *rule) tellsClientsApart() bool {
	isOwn := func(p byPart) bool { return p.mayCapture || !slices.Contains(sharedParts, p.name) }
	return slices.ContainsFunc(r.by, isOwn)
}

const defaultSlotTimeout = time.Minute

func (l *loader) loadConcurrent(f yamlfile.Fields) limit {
	l.refuseOthers(f, "concurrent", concurrentKeys)
	slots := engine.Limit{Algorithm: engine.InFlight, Window: defaultSlotTimeout}
	slots.Count = l.Number(f.Get("concurrent"), "concurrent", 0, engine.MaxLogCount)
	if n := f.Get("timeout"); n != nil {
		slots.Window = limits.Duration(l.Source, n, "timeout")
	}
	return limit{Check: engine.Check{Limit: slots}}
}
