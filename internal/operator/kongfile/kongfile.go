// Package kongfile reads the plugin entries of a Kong declarative config, and checks
// those of Weir. It looks at nothing else that Kong would check.
package kongfile

import (
	"bytes"
	"cmp"
	"io"
	"regexp"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/base/textfile"
	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// A File is a declarative config, with its references resolved.
type File struct {
	// Reader gathers the problems that are found in its entries.
	*yamlfile.Reader
	// Entries are in the file's order, and include those that are disabled.
	Entries []*Entry
	// Entities are those that the file defines.
	Entities []*Entity

	byKey map[entityKey]*Entity
	// links resolve the references, once every entity is known.
	links []func()
	// sharedConfigs are decK's _plugin_configs.
	sharedConfigs yamlfile.Fields
	// partials are settings for Redis, by id and by name.
	partials map[string]*yaml.Node
	// groups are the consumers' ACL groups.
	groups []placedText
}

type placedText struct {
	text string
	yamlfile.Place
}

type entityKey struct {
	kind     Kind
	nameOrID string
}

var formatVersion = regexp.MustCompile(`(?m)(^|[{,])\s*["']?_format_version["']?\s*:`)

// Is reports whether text is a declarative config, or a ConfigMap that has one.
func Is(text []byte) bool {
	decoded, _ := io.ReadAll(textfile.NewReader(bytes.NewReader(text))) // What could be read decides.
	return formatVersion.Match(decoded)
}

// Read returns yamlfile.Problems if text cannot be read as a declarative config.
func Read(name string, text []byte) (*File, error) {
	if !Is(text) {
		return nil, yamlfile.Problems{{
			File:    name,
			Message: "the file has no _format_version; expected Kong's declarative config, as from deck gateway dump",
		}}
	}
	f := &File{byKey: map[entityKey]*Entity{}, partials: map[string]*yaml.Node{}}
	f.Reader = yamlfile.NewReader(f.readDocument)
	f.EntryMark = formatVersion
	f.Read(name, text)
	for _, link := range f.links {
		link()
	}
	slices.SortStableFunc(f.Entries, func(a, b *Entry) int { return cmp.Compare(a.Place().Line, b.Place().Line) })
	return f, f.Err()
}

// fieldsOf returns a mapping's fields but those that are null, which to Kong are unset.
func fieldsOf(s yamlfile.Source, n *yaml.Node, what string) yamlfile.Fields {
	if n == nil {
		return nil
	}
	return slices.DeleteFunc(s.Mapping(n, what), func(f yamlfile.Field) bool { return yamlfile.IsNull(f.Value) })
}

// listOf takes {} for an empty list, as Lua's encoders write it.
func listOf(s yamlfile.Source, parent yamlfile.Fields, key string) []*yaml.Node {
	n := parent.Get(key)
	if n != nil && n.Kind == yaml.MappingNode && len(n.Content) == 0 {
		return nil
	}
	return s.List(n, key)
}

func (f *File) readDocument(s yamlfile.Source, root *yaml.Node) {
	top := fieldsOf(s, root, "the config")
	f.sharedConfigs = append(f.sharedConfigs, fieldsOf(s, top.Get("_plugin_configs"), "_plugin_configs")...)
	for _, kind := range kinds {
		f.readEntities(s, top, kind, nil)
	}
	f.readEntries(s, top, nil)
	f.readGroups(s, top)
	for _, n := range listOf(s, top, "partials") {
		partial := fieldsOf(s, n, "a partial")
		f.partials[text(s, partial.Get("id"), "id")] = partial.Get("config")
		f.partials[nameIn(s, partial)] = partial.Get("config")
	}
}

func (f *File) readGroups(s yamlfile.Source, parent yamlfile.Fields) {
	for _, n := range listOf(s, parent, "acls") {
		if group := fieldsOf(s, n, "an ACL").Get("group"); group != nil {
			f.groups = append(f.groups, placedText{group.Value, s.PlaceOf(group)})
		}
	}
}

func (f *File) readEntities(s yamlfile.Source, parent yamlfile.Fields, kind Kind, service *Entity) {
	for n := range s.Each(listOf(s, parent, string(kind)+"s")) {
		fields := fieldsOf(s, n, "a "+string(kind))
		e := &Entity{Kind: kind, Name: nameIn(s, fields), ID: text(s, fields.Get("id"), "id"), Service: service}
		e.Place = s.PlaceOf(n)
		e.IsDefined = true
		f.Entities = append(f.Entities, e)
		for _, key := range []string{e.Name, e.ID, text(s, fields.Get("custom_id"), "custom_id")} {
			// A consumer's username outranks another's custom id.
			if f.byKey[entityKey{kind, key}] == nil || key == e.ID || fields.Get("username") != nil && key == e.Name {
				f.byKey[entityKey{kind, key}] = e
			}
		}
		if kind == Service {
			f.readEntities(s, fields, Route, e)
		} else if kind == Route && service == nil {
			f.links = append(f.links, func() { e.Service = f.resolve(s, Service, fields.Get("service")) })
		}
		f.readEntries(s, fields, e)
		f.readGroups(s, fields)
	}
}

func nameIn(s yamlfile.Source, fields yamlfile.Fields) string {
	return text(s, cmp.Or(fields.Get("name"), fields.Get("username"), fields.Get("custom_id")), "the name")
}

// text refuses one of decK's templates, which would be taken for the name itself.
func text(s yamlfile.Source, n *yaml.Node, what string) string {
	if IsTemplate(n) {
		s.Errorf(n, "%s is a template; fill it in first, with deck file render --populate-env-vars", what)
	}
	return s.OptionalText(n, what)
}

// IsTemplate reports whether decK would fill n in. It may be nil.
func IsTemplate(n *yaml.Node) bool { return n != nil && strings.Contains(n.Value, "${{") }

func (f *File) readEntries(s yamlfile.Source, parent yamlfile.Fields, owner *Entity) {
	for n := range s.Each(listOf(s, parent, "plugins")) {
		fields := fieldsOf(s, n, "a plugin entry")
		e := &Entry{Source: s, Node: n, Fields: fields, Plugin: text(s, fields.Get("name"), "the plugin's name")}
		e.IsEnabled = fields.Get("enabled") == nil || s.Boolean(fields.Get("enabled"), "enabled")
		f.Entries = append(f.Entries, e)
		f.links = append(f.links, func() {
			of := func(kind Kind) *Entity {
				if owner != nil && owner.Kind == kind {
					return owner
				}
				return f.resolve(s, kind, fields.Get(string(kind)))
			}
			e.Scope = Scope{Route: of(Route), Service: of(Service), Consumer: of(Consumer), Group: of(ConsumerGroup)}
			e.Config = f.configOf(s, fields)
		})
	}
}

// configOf puts an entry's own settings over those that it shares.
func (f *File) configOf(s yamlfile.Source, entry yamlfile.Fields) yamlfile.Fields {
	own := fieldsOf(s, entry.Get("config"), "config")
	for _, n := range listOf(s, entry, "partials") {
		link := fieldsOf(s, n, "a partial")
		if redis := f.partials[cmp.Or(text(s, link.Get("id"), "id"), nameIn(s, link))]; redis != nil {
			own = append(own, yamlfile.Field{Key: &yaml.Node{Value: "redis"}, Value: redis})
		}
	}
	name := entry.Get("_config")
	if name == nil {
		return own
	}
	shared := f.sharedConfigs.Get(name.Value)
	if shared == nil {
		s.Mismatch(name, "_config", "a key of _plugin_configs")
	}
	return append(fieldsOf(s, shared, "config"), own...)
}

var uuid = regexp.MustCompile(`^(?i)[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$`)

// resolve returns the entity that a reference names, which may be defined in another file.
func (f *File) resolve(s yamlfile.Source, kind Kind, reference *yaml.Node) *Entity {
	if reference == nil {
		return nil
	}
	var key string
	if reference.Kind == yaml.MappingNode {
		fields := fieldsOf(s, reference, string(kind))
		key = cmp.Or(text(s, fields.Get("id"), "id"), nameIn(s, fields))
	} else {
		key = text(s, reference, string(kind))
	}
	if key == "" {
		s.Errorf(reference, "the reference to a %s is empty; expected its name or id", kind)
	}
	e := f.byKey[entityKey{kind, key}]
	if e == nil {
		e = &Entity{Kind: kind, Name: key, Place: s.PlaceOf(reference)}
		if uuid.MatchString(key) {
			e.Name, e.ID = "", key
		}
		f.byKey[entityKey{kind, key}] = e
	}
	return e
}

func (f *File) defines(kind Kind) bool {
	return slices.ContainsFunc(f.Entities, func(e *Entity) bool { return e.Kind == kind })
}

// Enabled returns the entries of a plugin that are switched on.
func (f *File) Enabled(plugin string) []*Entry {
	return slices.DeleteFunc(slices.Clone(f.Entries), func(e *Entry) bool { return e.Plugin != plugin || !e.IsEnabled })
}
