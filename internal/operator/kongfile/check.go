package kongfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/kong"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A Report is what Check found, besides the file's problems.
type Report struct {
	// Domains are those that the entries use, each once.
	Domains []*descriptors.Domain
	// StandIns says which files were read in place of a policy_file that is not here.
	StandIns []string
}

// A weirEntry is an entry whose policy has loaded.
type weirEntry struct {
	*Entry
	settings kong.Config
	fit      kong.Fit
}

type checker struct {
	*File
	report Report
	// loaded holds each policy_file and each inline policy. One that did not load is nil.
	loaded map[policyKey]*descriptors.Config
}

type policyKey struct {
	file, text string
	options    descriptors.Options
}

// Check reports what is wrong with Weir's entries to f.Reader.
func (f *File) Check(name string) Report {
	c := &checker{File: f, loaded: map[policyKey]*descriptors.Config{}}
	var inForce []weirEntry
	byScope := map[Scope]*Entry{}
	for _, e := range f.Entries {
		if e.Plugin != kong.Name {
			continue
		}
		if first := byScope[e.Scope]; first != nil {
			e.Errorf(e.Node, "there is already an entry for %v, on line %d; Kong takes only one",
				e.Scope, first.Place().Line)
		}
		byScope[e.Scope] = e
		c.lintPlace(e)
		if checked, ok := c.checkEntry(e); ok && e.IsEnabled {
			inForce = append(inForce, checked)
		}
	}
	if len(f.Enabled(kong.Name)) == 0 {
		f.WarnAt(yamlfile.Place{File: name}, "no entry of the plugin %s is enabled, so Weir limits nothing", kong.Name)
	}
	if bundled := f.Enabled(BundledPlugin); len(bundled) > 0 && len(inForce) > 0 {
		f.WarnAt(bundled[0].Place(), "%s is still on, so both plugins limit these requests and send their headers",
			BundledPlugin)
	}
	for i, e := range inForce {
		c.lint(e)
		warnOfHiding(e, inForce)
		warnOfSharing(e, inForce[:i])
		if !slices.Contains(c.report.Domains, e.fit.Domain) {
			c.report.Domains = append(c.report.Domains, e.fit.Domain)
		}
	}
	return c.report
}

func (c *checker) checkEntry(e *Entry) (checked weirEntry, ok bool) {
	mark := e.Mark()
	settings := readSettings(e)
	if !mark.Clean() {
		return checked, false
	}
	key := policyKey{settings.PolicyFile, settings.Policy, settings.LoadOptions()}
	config, seen := c.loaded[key]
	if !seen {
		config = c.loadPolicy(e, settings)
		c.loaded[key] = config
	}
	if config == nil {
		return checked, false
	}
	fit, err := kong.Check(settings.Wiring, config)
	if err != nil {
		e.Errorf(e.Node, "the policy does not fit the entry: %v", err)
	}
	return weirEntry{e, settings, fit}, err == nil
}

var (
	settingKeys = kong.SettingKeys()
	redisURL    = regexp.MustCompile(`^((rediss?(\+sentinel|\+cluster)?|unix)://.|\{vault://)`)
)

func readSettings(e *Entry) kong.Config {
	mark := e.Mark()
	for _, f := range e.Config {
		if !slices.Contains(settingKeys, f.Key.Value) {
			e.UnknownKey(f, "the entry's config", settingKeys)
		}
	}
	text := func(key string) string { return e.Text(e.Config.Get(key), key) }
	c := kong.Config{
		PolicyFile: text("policy_file"),
		RedisURL:   text("redis_url"),
		KeyPrefix:  text("key_prefix"),
		Wiring:     readWiring(e),
	}
	if n := e.Config.Get("policy"); n != nil && n.Kind != yaml.ScalarNode {
		e.Mismatch(n, "policy", `text; write "policy: |" and indent the policy beneath it`)
	} else {
		c.Policy = text("policy")
	}
	if (c.Policy == "") == (c.PolicyFile == "") && mark.Clean() {
		e.Errorf(e.Node, "expected exactly one of policy and policy_file in the entry's config")
	}
	if n := e.Config.Get("redis_url"); c.RedisURL != "" && !redisURL.MatchString(c.RedisURL) && !IsTemplate(n) {
		e.Errorf(n, "redis_url is not a URL; "+
			"expected redis://, rediss://, unix://, redis+sentinel:// or redis+cluster://")
	}
	for _, key := range []string{"redis_timeout", "replicas"} {
		if n := e.Config.Get(key); n != nil && !IsTemplate(n) {
			e.Number(n, key, 1, kong.MaxSetting)
		}
	}
	return c
}

func readWiring(e *Entry) kong.Wiring {
	w := kong.Wiring{
		Domain:       e.Text(e.Config.Get("domain"), "domain"),
		Attributes:   readSources(e, "attributes", kong.CheckSource),
		MergeDomains: e.Boolean(e.Config.Get("merge_domains"), "merge_domains"),
		Meters:       readSources(e, "meters", kong.CheckMeter),
	}
	if n := e.Config.Get("lease"); n != nil && !IsTemplate(n) {
		w.Lease = n.Value
		if err := kong.CheckLease(n.Value); err != nil {
			e.Mismatch(n, "lease", err.Error())
		} else if n.ShortTag() != "!!str" {
			e.Mismatch(n, "lease", `text; write "0" in quotes, or leave it out`)
		}
	}
	// Kong takes either key only if the plugin has its log phase.
	w.Reports = e.Boolean(e.Config.Get("reports"), "reports") || e.Config.Get("reports") == nil && len(w.Meters) > 0
	for _, descriptor := range e.List(e.Config.Get("descriptors"), "descriptors") {
		var names []string
		for _, name := range e.List(descriptor, "a descriptor") {
			names = append(names, e.Text(name, "an attribute"))
		}
		w.Descriptors = append(w.Descriptors, names)
	}
	return w
}

func readSources(e *Entry, key string, check func(string) error) map[string]string {
	sources := map[string]string{}
	for _, f := range e.Record(key) {
		source := e.Text(f.Value, "a source")
		if err := check(source); err != nil && source != "" {
			e.Errorf(f.Value, "%v", err)
		}
		sources[f.Key.Value] = source
	}
	return sources
}

// placeIn returns where a problem of an entry's policy is. An inline policy that is not
// a block has no lines of its own.
func placeIn(e *Entry, p descriptors.Problem) yamlfile.Place {
	if n := e.Config.Get("policy"); n != nil && n.Style != yaml.LiteralStyle {
		return e.PlaceOf(n)
	}
	return yamlfile.Place{File: p.File, Line: p.Line}
}

// loadPolicy returns nil after reporting why the policy was not loaded.
func (c *checker) loadPolicy(e *Entry, settings kong.Config) *descriptors.Config {
	var config *descriptors.Config
	var err error
	n := e.Config.Get("policy")
	if n == nil {
		n = e.Config.Get("policy_file")
		config, err = descriptors.Load(c.locate(e, settings.PolicyFile), settings.LoadOptions())
	} else {
		start := e.PlaceOf(n)
		text := settings.Policy
		if n.Style == yaml.LiteralStyle {
			text = strings.Repeat("\n", start.Line) + text // Its lines are then the file's.
		}
		files := []descriptors.File{{Name: start.File, Text: []byte(text)}}
		config, err = descriptors.Parse(files, settings.LoadOptions())
	}

	problems, isBad := errors.AsType[descriptors.Problems](err)
	switch {
	case err == nil:
		for _, p := range config.Warnings {
			c.WarnAt(placeIn(e, p), "%s", p.Message)
		}
	case isBad:
		for _, p := range problems {
			c.ErrorAt(placeIn(e, p), "%s", p.Message)
		}
	case errors.Is(err, fs.ErrNotExist):
		e.Warnf(n, "policy_file %s is not here, nor beside this file, so it was not checked", settings.PolicyFile)
	default:
		e.Errorf(n, "%v", err)
	}
	return config
}

// locate finds a policy_file away from Kong's machine, where it most often lies
// beside the config.
func (c *checker) locate(e *Entry, path string) string {
	beside := filepath.Join(filepath.Dir(e.Place().File), filepath.Base(path))
	if _, err := os.Stat(path); err == nil {
		return path
	}
	if _, err := os.Stat(beside); err != nil {
		return path
	}
	c.report.StandIns = append(c.report.StandIns, fmt.Sprintf("%s in place of %s", beside, path))
	return beside
}
