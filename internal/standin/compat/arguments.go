package compat

import (
	"errors"
	"fmt"
	"strings"

	"github.com/weir-limiter/weir/internal/envoy/settings"
)

// Arguments returns those that Weir can use, and a note for each of the rest.
// envoyproxy/ratelimit reads none, so manifests written for it pass all sorts.
// A note holds no value, which might be a secret.
func Arguments(args []string) (usable, notes []string) {
	for position := 1; len(args) > 0; {
		size := 1
		if len(args) > 1 && settings.TakesNextArgument(args[0]) {
			size = 2
		}
		item := args[:size]
		name, _, _ := strings.Cut(item[0], "=")
		switch {
		case isUsable(item):
			usable = append(usable, item...)
		case strings.HasPrefix(name, "-"):
			notes = append(notes, fmt.Sprintf("%s has no effect: Weir has no such flag, or cannot use its value", name))
		default:
			notes = append(notes, fmt.Sprintf("argument %d has no effect", position))
		}
		args = args[size:]
		position += size
	}
	return usable, notes
}

func isUsable(item []string) bool {
	scratch := settings.Default()
	err := scratch.Parse(item, func(string) string { return "" })
	return item[0] != "--" && (err == nil || errors.Is(err, settings.ErrHelp) || errors.Is(err, settings.ErrVersion))
}
