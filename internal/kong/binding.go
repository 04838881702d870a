package kong

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/config/policy"
	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/reload"
	"github.com/weir-limiter/weir/internal/operator/inspect"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A binding is how one plugin entry turns requests into calls to one version
// of its policy.
type binding struct {
	wiring Wiring
	config *descriptors.Config
	files  []descriptors.File // that config was loaded from
	madeAt time.Time

	domain      *descriptors.Domain
	descriptors [][]attribute
	absent      []string // the attributes that have no source
	meters      []meter
	unreported  descriptors.Problems // one for each rule that will not get its reports
	standIn     *standIn             // nil unless the address is left out of descriptors
	// reads are those that every request needs, each once. withStandIn has the stand-in's too.
	reads, withStandIn []read
	extras             atomic.Pointer[extras]
	log                *slog.Logger
}

type attribute struct {
	name string
	getter
}

func bind(wiring Wiring, config *descriptors.Config, files []descriptors.File, log *slog.Logger) (*binding, error) {
	domain, err := inspect.ChooseDomain(config, wiring.Domain)
	if err != nil {
		return nil, fmt.Errorf("domain: %w", err)
	}
	b := &binding{wiring: wiring, config: config, files: files, madeAt: time.Now(), domain: domain, log: log}
	lists := wiring.Descriptors
	if p, isPolicy := rules.FormatOf(domain).(*policy.Policy); isPolicy {
		names := domain.Attributes()
		if b.standIn = standInFor(p); b.standIn != nil {
			names = slices.DeleteFunc(names, func(name string) bool { return name == rules.AttrIP })
		}
		lists = slices.Collect(slices.Chunk(names, descriptors.MaxEntries))
		if err := b.bindReports(); err != nil {
			return nil, err
		}
		if len(b.unreported) > 0 {
			reload.LogProblems(log, "a rule will get no reports", b.unreported)
		}
	} else if len(lists) == 0 {
		return nil, errors.New("a descriptor file needs descriptors, such as [[remote_address], [user, path]]")
	}
	for _, names := range lists {
		var attributes []attribute
		for _, name := range names {
			g, err := b.getterFor(name, log)
			if err != nil {
				return nil, err
			}
			attributes = append(attributes, attribute{name, g})
			b.reads = withReads(b.reads, g.reads)
		}
		b.descriptors = append(b.descriptors, attributes)
	}
	if rules.TellsUpstream(domain) {
		b.reads = withReads(b.reads, []read{readConnection})
	}
	if b.standIn != nil {
		b.standIn.getter, err = b.getterFor(rules.AttrIP, log)
		b.withStandIn = withReads(slices.Clone(b.reads), b.standIn.reads)
	}
	return b, err
}

func withReads(reads, more []read) []read {
	for _, r := range more {
		if !slices.Contains(reads, r) {
			reads = append(reads, r)
		}
	}
	return reads
}

func (b *binding) getterFor(name string, log *slog.Logger) (getter, error) {
	if source, isConfigured := b.wiring.Attributes[name]; isConfigured {
		g, err := parseGetter(source)
		if err != nil {
			return g, fmt.Errorf("attributes.%s: %w", name, err)
		}
		return g, nil
	}
	switch parameter, isParameter := strings.CutPrefix(name, rules.QueryPrefix); {
	case name == rules.AttrService && slices.Contains(b.reads, readRoute): // A policy's names are in order.
		return new(serviceNames).getter(), nil
	case name == rules.AttrPath && slices.ContainsFunc(b.domain.Attributes(), isQueryParameter):
		return getter{reads: []read{readPath, readTarget}, value: pathWithQuery}, nil
	case isParameter && b.domain.IsPolicy():
		return constant(""), nil // The path has it.
	case isParameter:
		return parseGetter("query:" + parameter)
	case name == rules.AttrRequestID && b.hasSlots():
		return b.requestIDs(), nil
	}
	if g, isKnown := builtInGetter(name, log); isKnown {
		return g, nil
	}
	log.Warn("an attribute is always absent; say where it comes from under attributes",
		"domain", b.domain.Name, "attribute", name)
	b.absent = append(b.absent, name)
	return constant(""), nil
}

func isQueryParameter(name string) bool { return strings.HasPrefix(name, rules.QueryPrefix) }

func (b *binding) hasSlots() bool {
	return slices.ContainsFunc(b.domain.Rules, func(r *rules.Rule) bool { return rules.DetailsOf(r).HasSlots })
}

// requestIDs gives none without reports, since nothing would free the slots.
func (b *binding) requestIDs() getter {
	if !b.wiring.Reports {
		return constant("")
	}
	return getter{value: func(*inquiry) string { return rand.Text() }}
}

// isLike reports whether other, which may be nil, was made from the same things.
func (b *binding) isLike(other *binding) bool {
	return other != nil && b.config == other.config && reflect.DeepEqual(b.wiring, other.wiring)
}

// describe asks Kong about the current request. As in Envoy, a descriptor file's
// descriptor is left out if one of its attributes is absent.
func (b *binding) describe(q *inquiry, ask asker, overrides *override.Set) *descriptors.Call {
	now := time.Now()
	lists := b.descriptors
	switch more := b.extrasFor(overrides.In(b.domain.Name)); {
	case more != nil:
		lists = more.descriptors
		q.begin(ask, more.reads)
	case b.standIn != nil && b.standIn.isLikely(now):
		q.begin(ask, b.withStandIn)
	default:
		q.begin(ask, b.reads)
	}
	call := &descriptors.Call{Domain: b.domain.Name}
	rules.SetOverrides(call, overrides)
	add := func(entries ...descriptors.Entry) {
		call.Descriptors = append(call.Descriptors, descriptors.Descriptor{Entries: entries})
	}
	var further []descriptors.Entry // the values of a list after its first
	for _, attributes := range lists {
		entries := make([]descriptors.Entry, 0, len(attributes))
		for _, a := range attributes {
			value := a.value(q)
			if a.isList {
				value, further = splitList(a.name, value)
			}
			if value != "" {
				entries = append(entries, descriptors.Entry{Key: a.name, Value: value})
			}
		}
		if len(entries) == len(attributes) || b.domain.IsPolicy() {
			add(entries...)
		}
	}
	if b.domain.IsPolicy() {
		for entries := range slices.Chunk(further, descriptors.MaxEntries) {
			add(entries...)
		}
	}
	if b.standIn != nil && b.standIn.isNeeded(call, now) {
		add(descriptors.Entry{Key: rules.AttrIP, Value: b.standIn.value(q)})
	}
	if len(call.Descriptors) == 0 {
		add() // It is still a request.
	}
	return call
}

func splitList(name, list string) (first string, rest []descriptors.Entry) {
	values := strings.Split(list, ", ")
	for _, value := range values[1:] {
		rest = append(rest, descriptors.Entry{Key: name, Value: value})
	}
	return values[0], rest
}
