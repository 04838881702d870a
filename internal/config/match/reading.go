package match

import (
	"fmt"
	"slices"
	"strings"

	"github.com/weir-limiter/weir/internal/config/rules"
)

// Upstreams disagree on three things in a path: whether "#" ends it, whether %2F
// is a slash, and whether and when ".." climbs. Each set of answers is a reading.

// maxClimbingBytes bounds a path that has "..", since that can have dozens of readings.
const maxClimbingBytes = 4 << 10

var errLongClimb = fmt.Errorf(`%w, or a path with ".." longer than %d`, rules.ErrValueTooLong, maxClimbingBytes)

// OtherReadings returns the ways in which an upstream may take the path, besides
// the one that Read gave. Nearly every path has none. It also reports whether
// the path has a ".." under any of them.
func (r *Request) OtherReadings() (others []string, climbs bool, err error) {
	target, _, _ := strings.Cut(r.target, "?")
	if !strings.Contains(target, "%") && !strings.Contains(target, "#") && !strings.Contains(target, "..") {
		return nil, false, nil
	}
	readings := branch([]string{target}, asWritten, escapeHash)
	for i, text := range readings {
		readings[i] = normaliseEscapes(pathOf(text))
		climbs = climbs || strings.Contains(decodeSlashes(readings[i])+"/", "/../")
	}
	switch {
	case !climbs:
		readings = branch(readings, asWritten, decodeSlashes)
		readings = branch(readings, resolve)
	case len(target) > maxClimbingBytes:
		return nil, true, errLongClimb
	default:
		readings = branch(readings, asWritten, resolve, climbOverEmpty)
		readings = branch(readings, asWritten, decodeSlashes)
		readings = branch(readings, resolve, climbOverEmpty, tidySlashes)
	}
	return readings[1:], climbs, nil
}

// branch returns each different result of taking one of the steps from one of the paths.
func branch(paths []string, steps ...func(string) string) (results []string) {
	for _, path := range paths {
		for _, step := range steps {
			if result := step(path); !slices.Contains(results, result) {
				results = append(results, result)
			}
		}
	}
	return results
}

func asWritten(path string) string     { return path }
func escapeHash(path string) string    { return strings.ReplaceAll(path, "#", "%23") }
func decodeSlashes(path string) string { return strings.ReplaceAll(path, "%2F", "/") }

// tidySlashes is resolve, but for leaving ".." as a segment like any other.
func tidySlashes(path string) string {
	segments := slices.DeleteFunc(strings.Split(path, "/"), func(s string) bool { return s == "" || s == "." })
	return "/" + strings.Join(segments, "/")
}

// climbOverEmpty is resolve as RFC 3986 has it, where ".." can remove the empty
// segment between two slashes. So /a//../b is /a/b.
func climbOverEmpty(path string) string {
	var kept []string
	for segment := range strings.SplitSeq(path[1:], "/") {
		switch segment {
		case ".":
		case "..":
			kept = kept[:max(len(kept)-1, 0)]
		default:
			kept = append(kept, segment)
		}
	}
	return tidySlashes(strings.Join(kept, "/"))
}
