package descriptors

import (
	"slices"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/policy"
	"github.com/weir-limiter/weir/internal/config/tree"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// Parse builds a configuration from files. If any has a problem, the error is
// a [Problems] that lists them all.
func Parse(files []File, opts Options) (*Config, error) {
	l := &loader{
		opts:      opts,
		config:    &Config{domains: map[string]*Domain{}},
		places:    map[string]yamlfile.Place{},
		documents: map[*Domain][]policy.Document{},
	}
	reader := yamlfile.NewReader(l.loadDocument)
	size := 0
	for _, file := range files {
		size += len(file.Text)
		if size > MaxConfigBytes {
			return nil, Problems{tooLarge(file.Name)}
		}
		reader.Read(file.Name, file.Text)
	}
	for _, domain := range l.policies {
		policy.Load(l.documents[domain], domain, opts.Lease)
	}
	if err := reader.Err(); err != nil {
		return nil, err
	}
	if opts.Previous != nil {
		policy.WarnOfRestarts(reader, opts.Previous.Domains(), l.config.Domains())
	}
	l.config.Warnings = reader.Warnings()
	return l.config, nil
}

// A loader hands each document to its format, with its domain.
type loader struct {
	opts   Options
	config *Config
	places map[string]yamlfile.Place // where each domain was first named
	// A policy is loaded once all of its documents have been read.
	policies  []*Domain
	documents map[*Domain][]policy.Document
}

func (l *loader) loadDocument(s yamlfile.Source, root *yaml.Node) {
	top := yamlfile.Flatten(root)
	if isPolicy(top) {
		domain := l.domainOf(s, root, true)
		if l.documents[domain] == nil {
			l.policies = append(l.policies, domain)
		}
		l.documents[domain] = append(l.documents[domain], policy.Document{Source: s, Root: root})
		return
	}
	domain := l.domainOf(s, root, false)
	tree.Load(s, root, domain, tree.Options{
		QuotaMode:      l.opts.QuotaMode,
		SpareDenied:    l.opts.SpareDenied,
		CalendarMonths: l.opts.CalendarMonths,
		LocalFallback:  l.opts.LocalFallback,
		Lease:          l.opts.Lease,
		HadRules:       l.hadRules(domain.Name),
	})
}

// isPolicy tells the formats apart, even where the deciding key is misspelt.
func isPolicy(top yamlfile.Fields) bool {
	if top.Get("rules") != nil || top.Get("descriptors") != nil {
		return top.Get("rules") != nil
	}
	return slices.ContainsFunc(top, func(f yamlfile.Field) bool {
		near, _ := yamlfile.Nearest(f.Key.Value, policy.Keys)
		return near != "" && !slices.Contains(tree.Keys, near)
	})
}

func (l *loader) hadRules(name string) bool {
	if l.opts.Previous == nil {
		return false
	}
	before := l.opts.Previous.Domain(name)
	return before != nil && len(before.Rules) > 0
}

// domainOf returns the domain that a document's rules belong in. After an error
// it returns one that is kept nowhere, so that the rules can still be checked.
func (l *loader) domainOf(s yamlfile.Source, root *yaml.Node, isPolicy bool) *Domain {
	name := yamlfile.Flatten(root).Get("domain")
	if name == nil {
		s.Errorf(root, `the file has no domain; expected a line such as "domain: api"`)
		return &Domain{}
	}
	d := &Domain{Name: s.Name(name, "domain")}
	switch first := l.config.domains[d.Name]; {
	case d.Name == "":
	case first == nil:
		l.config.domains[d.Name] = d
		l.places[d.Name] = s.PlaceOf(name)
	case isPolicy != (l.documents[first] != nil):
		s.Errorf(name, "domain %q is already defined at %v, in the other format", d.Name, l.places[d.Name])
	case !l.opts.MergeDomains:
		s.Errorf(name,
			"domain %q is already defined at %v; to join them, use --merge-domains or MERGE_DOMAIN_CONFIG=true",
			d.Name, l.places[d.Name])
	default:
		return first
	}
	return d
}
