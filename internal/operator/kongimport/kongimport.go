// Package kongimport turns the entries of Kong's bundled rate-limiting plugin into
// one policy that gives the same answers.
package kongimport

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/operator/kongfile"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

const bundledPlugin = kongfile.BundledPlugin

// A Result is a policy, and where it departs from the file.
type Result struct {
	// Policy is YAML. A comment at its top has the plugin entry that it needs.
	Policy string
	Notes  yamlfile.Problems
	// LeftOut counts the entries of which the policy has nothing.
	LeftOut int
}

type importer struct {
	file    *kongfile.File
	entries []*entry
	result  Result
	// hasAnonymous means that a request can have a consumer but no credential.
	hasAnonymous bool
	// headers maps each attribute that is read from a header to that header.
	headers map[string]string
}

// Import returns yamlfile.Problems for a file that Kong would refuse.
func Import(name string, text []byte, domain string) (Result, error) {
	file, err := kongfile.Read(name, text)
	if err != nil {
		return Result{}, err
	}
	im := &importer{file: file, headers: map[string]string{}}
	im.readEntries()
	if err := file.Err(); err != nil {
		return Result{}, err
	}
	if len(im.entries) == 0 {
		none := yamlfile.Problem{File: name, Message: "found no " + bundledPlugin + " entry that can be imported"}
		return Result{}, append(im.result.Notes, none)
	}
	im.noteSharedCounters()
	im.noteCallers()
	policy := im.policyFor(domain)
	im.result.Policy, err = render(im.pluginEntry(), policy)
	if err != nil {
		return Result{}, err
	}
	written := descriptors.File{Name: "the imported policy", Text: []byte(im.result.Policy)}
	if _, err := descriptors.Parse([]descriptors.File{written}, descriptors.Options{}); err != nil {
		return Result{}, err
	}
	slices.SortStableFunc(im.result.Notes, func(a, b yamlfile.Problem) int { return cmp.Compare(a.Line, b.Line) })
	return im.result, nil
}

func (im *importer) notef(at yamlfile.Place, format string, args ...any) {
	im.result.Notes = append(im.result.Notes,
		yamlfile.Problem{File: at.File, Line: at.Line, Message: fmt.Sprintf(format, args...)})
}

func (im *importer) readEntries() {
	byScope := map[kongfile.Scope]*kongfile.Entry{}
	for _, e := range im.file.Entries {
		im.hasAnonymous = im.hasAnonymous || e.IsEnabled && e.Config.Get("anonymous") != nil
		switch isLimiter := strings.Contains(strings.ReplaceAll(e.Plugin, "-", ""), "ratelimit"); {
		case !isLimiter:
		case e.Plugin != bundledPlugin:
			im.notef(e.Place(), "this entry of %s is not imported, so keep it; only %s is", e.Plugin, bundledPlugin)
		case !e.IsEnabled || !handlesHTTP(e):
			im.notef(e.Place(), "the entry for %v is off, and stays so", e.Scope)
		case byScope[e.Scope] != nil:
			e.Errorf(e.Node, "there is already an entry for %v, on line %d; Kong takes only one",
				e.Scope, byScope[e.Scope].Place().Line)
		default:
			byScope[e.Scope] = e
			if read := im.readEntry(e); im.canMatch(e) {
				im.entries = append(im.entries, read)
			} else {
				im.result.LeftOut++
			}
		}
	}
}

// handlesHTTP is Kong's test: any one of these protocols stands for them all.
func handlesHTTP(e *kongfile.Entry) bool {
	protocols := e.List(e.Fields.Get("protocols"), "protocols")
	for _, n := range protocols {
		if strings.HasPrefix(n.Value, "http") || strings.HasPrefix(n.Value, "grpc") {
			return true
		}
	}
	return len(protocols) == 0
}

// canMatch reports whether a policy can name all of an entry's scope, and notes why not.
func (im *importer) canMatch(e *kongfile.Entry) bool {
	for _, part := range e.Scope.Parts() {
		switch {
		case part.Kind == kongfile.ConsumerGroup:
			im.notef(e.Place(), "the entry for %v is left out, since the plugin cannot see consumer groups; "+
				"tag those consumers tier:NAME, and write the limit under tiers", e.Scope)
			return false
		case part.Label() == "" || part.Label() == "*":
			im.notef(e.Place(), "the entry for %v is left out, since a policy cannot name that %s; "+
				"give it a name, and import again", e.Scope, part.Kind)
			return false
		case !part.IsDefined && part.Name == "":
			im.notef(e.Place(), "%s %s is not in this file; if it has a name, write that in place of its id",
				part.Kind, part.ID)
		}
	}
	return true
}

// noteSharedCounters finds a quirk: Kong's keys leave out the consumer that an entry is on.
func (im *importer) noteSharedCounters() {
	for _, e := range im.entries {
		if e.Scope.Consumer == nil || e.limitBy == byConsumer || e.limitBy == byCredential {
			continue
		}
		for _, other := range im.entries {
			isSibling := other != e && other.Scope.Route == e.Scope.Route && other.Scope.Service == e.Scope.Service
			if isSibling && e.hasPeriodOf(other) {
				im.notef(e.Place(), "in Kong, this entry can share counters with the one on line %d; "+
					"in the policy each has its own", other.Place().Line)
				break
			}
		}
	}
}

// noteCallers finds those whom Kong tells apart and the policy does not.
func (im *importer) noteCallers() {
	byLabel := map[string]*kongfile.Entity{}
	for _, e := range im.file.Entities {
		if e.Kind != kongfile.Consumer {
			continue
		}
		if first := byLabel[e.Label()]; first != nil {
			im.notef(e.Place, "this consumer and the one on line %d are both known as %q, so they share limits",
				first.Place.Line, e.Label())
		}
		byLabel[e.Label()] = e
	}
	if ldap := im.file.Enabled("ldap-auth"); len(ldap) > 0 && im.hasAnonymous {
		im.notef(ldap[0].Place(), "ldap-auth's users have no consumer, so by: consumer counts them by address; "+
			"write by: client in the rules for them")
	}
}
