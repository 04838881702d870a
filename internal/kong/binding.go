package kong

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/Kong/go-pdk/bridge"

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

	domain *descriptors.Domain
	// reads are all that it needs from Kong, each once.
	reads       []read
	calls       [][]byte // the same, encoded
	descriptors [][]attribute
	absent      []string // the attributes that have no source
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
	b := &binding{wiring: wiring, config: config, files: files, madeAt: time.Now(), domain: domain}
	lists := wiring.Descriptors
	if domain.IsPolicy() {
		lists = slices.Collect(slices.Chunk(domain.Attributes(), descriptors.MaxEntries))
		reportMeters(domain, log)
	} else if len(lists) == 0 {
		return nil, errors.New("a descriptor file needs descriptors, such as [[remote_address], [user, path]]")
	}
	for _, names := range lists {
		var attributes []attribute
		for _, name := range names {
			g, known := builtInGetter(name, log)
			if source, configured := wiring.Attributes[name]; configured {
				if g, err = parseGetter(source); err != nil {
					return nil, fmt.Errorf("attributes.%s: %w", name, err)
				}
			} else if !known {
				log.Warn("an attribute is always absent; say where it comes from under attributes",
					"domain", domain.Name, "attribute", name)
				b.absent = append(b.absent, name)
				g = getter{value: func([2][]byte) string { return "" }}
			}
			attributes = append(attributes, attribute{name, g})
			for _, r := range g.reads {
				if !slices.Contains(b.reads, r) {
					b.reads = append(b.reads, r)
					b.calls = append(b.calls, encodeCall(r))
				}
			}
		}
		b.descriptors = append(b.descriptors, attributes)
	}
	return b, nil
}

// isLike reports whether other, which may be nil, was made from the same things.
func (b *binding) isLike(other *binding) bool {
	return other != nil && b.config == other.config && reflect.DeepEqual(b.wiring, other.wiring)
}

func reportMeters(domain *descriptors.Domain, log *slog.Logger) {
	for _, rule := range domain.Rules {
		if rule.Meter != "" {
			log.Error("Kong cannot charge a meter, so this rule denies only once Envoy has used up its budget",
				"domain", domain.Name, "rule", rule.Name, "meter", rule.Meter)
		}
	}
}

// readCall describes the current request. As in Envoy, a descriptor file's
// descriptor is left out if one of its attributes is absent.
func (b *binding) readCall(kong bridge.PdkBridge) (*descriptors.Call, error) {
	replies := make([][]byte, len(b.reads))
	for i, r := range b.reads {
		var err error
		if replies[i], err = r.ask(kong); err != nil {
			return nil, err
		}
	}
	call := &descriptors.Call{Domain: b.domain.Name}
	var further []descriptors.Entry // the values of a list after its first
	for _, attributes := range b.descriptors {
		entries := make([]descriptors.Entry, 0, len(attributes))
		for _, a := range attributes {
			var own [2][]byte
			for i, r := range a.reads {
				own[i] = replies[slices.Index(b.reads, r)]
			}
			value := a.value(own)
			if a.isList {
				value, further = splitList(a.name, value)
			}
			if value != "" {
				entries = append(entries, descriptors.Entry{Key: a.name, Value: value})
			}
		}
		if len(entries) == len(attributes) || b.domain.IsPolicy() {
			call.Descriptors = append(call.Descriptors, descriptors.Descriptor{Entries: entries})
		}
	}
	if b.domain.IsPolicy() {
		for entries := range slices.Chunk(further, descriptors.MaxEntries) {
			call.Descriptors = append(call.Descriptors, descriptors.Descriptor{Entries: entries})
		}
	}
	if len(call.Descriptors) == 0 {
		call.Descriptors = make([]descriptors.Descriptor, 1) // It is still a request.
	}
	return call, nil
}

func splitList(name, list string) (first string, rest []descriptors.Entry) {
	values := strings.Split(list, ", ")
	for _, value := range values[1:] {
		rest = append(rest, descriptors.Entry{Key: name, Value: value})
	}
	return values[0], rest
}
