package match

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A PathPattern matches the decoded segments of a path.
type PathPattern struct {
	segments []Glob
	captures map[string]int // name to segment
	anyRest  bool
}

func parsePathPattern(text string, style PathStyle) (*PathPattern, error) {
	switch {
	case text == "*" || text == "**":
		return &PathPattern{anyRest: true}, nil
	case !strings.HasPrefix(text, "/"):
		return nil, errors.New("a path that starts with /")
	case strings.ContainsAny(text, "?#"):
		return nil, errors.New("a path with no query or fragment, since requests lose theirs before matching")
	case style.IgnoreParameters && strings.Contains(text, ";"):
		return nil, errors.New("a path with no ;parameters, since under ignore_path_parameters requests lose theirs")
	}
	p := &PathPattern{captures: map[string]int{}}
	for i, segment := range appendSegments(nil, normalisePath(text)) {
		name, isCapture := strings.CutPrefix(segment, "{")
		name, closed := strings.CutSuffix(name, "}")
		_, repeated := p.captures[name]
		switch {
		case p.anyRest || segment != "**" && strings.Contains(segment, "**"):
			return nil, errors.New("** only as the whole last segment")
		case segment == "**":
			p.anyRest = true
			continue
		case isCapture != closed || name == "" || strings.ContainsAny(name, "{}"):
			return nil, errors.New("{name} only as a whole segment")
		case isCapture && repeated:
			return nil, fmt.Errorf("{%s} only once", name)
		case isCapture:
			p.captures[name] = i
			segment = "*"
		}
		pieces := NewGlob(segment)
		for i := range pieces {
			pieces[i] = style.decode(pieces[i]) // So %2A is a star that is no wildcard.
		}
		p.segments = append(p.segments, pieces)
	}
	return p, nil
}

func (p *PathPattern) matches(segments []string) bool {
	if p.anyRest && len(segments) > len(p.segments) {
		segments = segments[:len(p.segments)]
	}
	return slices.EqualFunc(p.segments, segments, Glob.Matches)
}

func (p *PathPattern) covers(other *PathPattern) bool {
	return (p.anyRest || !other.anyRest) && p.matches(other.example())
}

// example returns segments that p matches. In place of each wildcard they have
// text that only another wildcard matches.
func (p *PathPattern) example() []string {
	segments := make([]string, len(p.segments))
	for i, segment := range p.segments {
		segments[i] = strings.Join(segment, "\x00*")
	}
	return segments
}

// A Captor is the pattern or the regex that a path met. The zero value is neither.
type Captor struct {
	pattern *PathPattern
	regex   *regex
}

// Capture returns the part of the request's path that name stands for. A regex's may be empty.
func (c Captor) Capture(name string, r *Request) (part string, ok bool) {
	switch {
	case c.pattern != nil:
		if i, ok := c.pattern.captures[name]; ok {
			return r.segments[i], true
		}
	case c.regex != nil:
		if i := c.regex.SubexpIndex(name); i >= 0 {
			return strings.ReplaceAll(c.regex.FindStringSubmatch(r.pathForRegex())[i], "%2F", "/"), true
		}
	}
	return "", false
}
