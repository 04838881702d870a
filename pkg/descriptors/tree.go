package descriptors

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A tree is the descriptor files of one domain.
type tree struct {
	root                   node
	quotaMode, spareDenied bool
	// override answers for descriptors that bring their own limit.
	override treeRule
}

// A node is one descriptor of a file.
type node struct {
	key, value         string // an empty value stands for any
	keyGlob, valueGlob glob
	path               string // as in Rule.Name
	origin             string // file:line
	order              int    // among its siblings
	shareThreshold     bool
	valueToMetric      bool
	rule               *treeRule

	children map[Entry]*node
	// Children with a star in the value are filed under their key and the text
	// before it; those with a star in the key are just listed.
	wildValues    map[Entry][]*node
	prefixLengths []int
	wildKeys      []*node
}

type treeRule struct {
	Rule
	// check is complete but for its subject and cost.
	check     engine.Check
	unlimited bool
	replaces  []string
	// detailedMetric puts every value of the request in the rule's stat name;
	// valueInStat is true if any gets there.
	detailedMetric, valueInStat bool
}

// A leaf is where one descriptor of a call ended.
type leaf struct {
	rule    *treeRule // nil if it has no limit
	subject string
	scope   engine.Scope
}

func (n *node) isWildcard() bool { return !n.keyGlob.isLiteral() || !n.valueGlob.isLiteral() }

func (n *node) add(child *node) {
	if n.children == nil {
		n.children, n.wildValues = map[Entry]*node{}, map[Entry][]*node{}
	}
	child.order = len(n.children)
	n.children[Entry{child.key, child.value}] = child
	switch prefix := (Entry{child.key, child.valueGlob[0]}); {
	case !child.keyGlob.isLiteral():
		n.wildKeys = append(n.wildKeys, child)
	case !child.valueGlob.isLiteral():
		n.wildValues[prefix] = append(n.wildValues[prefix], child)
		if !slices.Contains(n.prefixLengths, len(prefix.Value)) {
			n.prefixLengths = append(n.prefixLengths, len(prefix.Value))
		}
	}
}

// child returns the exact match for e, else the first wildcard in file order,
// else the node for its key alone.
func (n *node) child(e Entry) *node {
	if e.Value != "" {
		if exact := n.children[e]; exact != nil {
			return exact
		}
	}
	first := firstMatch(nil, n.wildKeys, e)
	for _, length := range n.prefixLengths {
		if length <= len(e.Value) {
			first = firstMatch(first, n.wildValues[Entry{e.Key, e.Value[:length]}], e)
		}
	}
	if first != nil {
		return first
	}
	return n.children[Entry{Key: e.Key}]
}

// firstMatch returns the earlier of first and the first wildcard that e meets.
func firstMatch(first *node, wildcards []*node, e Entry) *node {
	for _, w := range wildcards {
		if first != nil && first.order < w.order {
			break
		}
		if w.keyGlob.matches(e.Key) && (w.value == "" || w.valueGlob.matches(e.Value)) {
			return w
		}
	}
	return first
}

// walk follows a descriptor down the tree, one entry a level, with no
// backtracking. It returns the nodes that it reached.
func (t *tree) walk(reached []*node, entries []Entry) []*node {
	n := &t.root
	for _, e := range entries {
		if n = n.child(e); n == nil {
			break
		}
		reached = append(reached, n)
	}
	return reached
}

func (t *tree) leafOf(d *Descriptor) leaf {
	subject := make([]byte, 0, 128)
	if d.Override != nil {
		scope := engine.ScopeGroup
		for _, e := range d.Entries {
			subject = appendPart(subject, e.Key, e.Value)
			scope = min(scope, scopeOf(e.Key))
		}
		return leaf{rule: &t.override, subject: string(subject), scope: scope}
	}
	reached := t.walk(make([]*node, 0, 8), d.Entries)
	if len(reached) == 0 || len(reached) < len(d.Entries) || reached[len(reached)-1].rule == nil {
		return leaf{}
	}
	scope := engine.ScopeEveryone
	for i, n := range reached {
		e := d.Entries[i]
		if n.shareThreshold {
			e.Value = cmp.Or(n.value, "*")
		} else if n.value == "" || n.isWildcard() || isIdentity(e.Key) {
			scope = min(scope, scopeOf(e.Key))
		}
		subject = appendPart(subject, e.Key, e.Value)
	}
	return leaf{rule: reached[len(reached)-1].rule, subject: string(subject), scope: scope}
}

func (t *tree) plan(call *Call, p *Plan) error {
	for i := range call.Descriptors {
		p.leaves = append(p.leaves, t.leafOf(&call.Descriptors[i]))
	}
	for i, l := range p.leaves {
		p.Matched = p.Matched || l.rule != nil
		switch {
		case l.rule != nil && l.rule.unlimited:
			p.Unlimited = append(p.Unlimited, i)
			continue
		case l.rule == nil || p.isReplaced(l.rule):
			if t.quotaMode {
				p.quotas++ // It is never over, so the request passes.
			}
			continue
		case l.rule.QuotaMode:
			p.quotas++
		}

		d, check := &call.Descriptors[i], l.rule.check
		check.Subject = l.subject
		check.Scope = l.scope
		check.Cost = d.cost(max(call.Hits, 1))
		if d.HasHits {
			check.Charge = engine.ChargeAlways // It may be an amount that is spent already.
		}
		if o := d.Override; o != nil {
			check.Limit.Count, check.Limit.Window = int64(o.Count), o.Window
			if most := algorithm.Of(check.Limit.Algorithm).MaxCount; most > 0 && check.Limit.Count > most {
				check.Limit.Algorithm = engine.SlidingWindow
			}
			if check.Limit.Validate() != nil {
				return fmt.Errorf("descriptor %d overrides its limit with no valid unit", i+1)
			}
		}
		p.add(check, Match{Rule: &l.rule.Rule, Descriptor: i, Shared: l.scope == engine.ScopeEveryone})
	}
	if t.spareDenied && len(p.Checks) == 1 && p.Checks[0].Limit.Algorithm == engine.FixedWindow {
		p.Checks[0].Charge = engine.ChargeAlways // There is no other limit to spare.
	}
	return nil
}

func (p *Plan) isReplaced(rule *treeRule) bool {
	return rule.LimitName != "" && slices.ContainsFunc(p.leaves, func(l leaf) bool {
		return l.rule != nil && slices.Contains(l.rule.replaces, rule.LimitName)
	})
}

// StatName returns the name under which envoyproxy/ratelimit counts a match of
// a descriptor file, less the domain. It is the rule's Name unless it is an
// override, or detailed_metric or value_to_metric put request values in it.
func (p *Plan) StatName(call *Call, m Match) string {
	if p.Domain.tree == nil || !p.leaves[m.Descriptor].rule.valueInStat {
		return m.Rule.Name
	}
	d, rule := &call.Descriptors[m.Descriptor], p.leaves[m.Descriptor].rule
	reached := p.Domain.tree.walk(nil, d.Entries)
	parts := make([]string, len(d.Entries))
	for i, e := range d.Entries {
		if d.Override == nil && (reached[i].shareThreshold || !rule.detailedMetric && !reached[i].valueToMetric) {
			e.Value = reached[i].value
		}
		parts[i] = pathPart(e)
	}
	return strings.Join(parts, ".")
}

func pathPart(e Entry) string {
	if e.Value == "" {
		return e.Key
	}
	return e.Key + "_" + conceal(e.Key, e.Value)
}
