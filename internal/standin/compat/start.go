package compat

import (
	"errors"
	"path/filepath"
	"strings"

	"github.com/weir-limiter/weir/internal/envoy/settings"
)

// ErrNoConfig is for a server that was started in neither way.
var ErrNoConfig = errors.New("no configuration: name a file or directory with --config or WEIR_CONFIG")

// Read returns the settings of a server, from its command line and environment
// in the form of os.Args and os.Environ, and notes on what it ignores.
//
// Flags and WEIR_ variables go over Weir's defaults. If they name no configuration
// and the server was started as envoyproxy/ratelimit would be, they go over that
// server's variables instead.
func Read(commandLine, environment []string) (s settings.Settings, notes []string, err error) {
	program, args := commandLine[0], commandLine[1:]
	var names []string
	values := map[string]string{}
	for _, pair := range environment {
		name, value, _ := strings.Cut(pair, "=")
		names = append(names, name)
		values[name] = value
	}
	getenv := func(name string) string { return values[name] }
	hasVariables := getenv("RUNTIME_ROOT") != "" || getenv("CONFIG_TYPE") != ""

	usable, argumentNotes := Arguments(args)
	own := settings.Default()
	_ = own.Parse(usable, getenv) // This is only to see if they name a configuration.
	if own.Config != "" || !hasVariables && filepath.Base(program) != "ratelimit" {
		if hasVariables {
			notes = append(notes, "envoyproxy/ratelimit's variables have no effect, since --config is given")
		}
		s = settings.Default()
		if err = s.Parse(args, getenv); err == nil && s.Config == "" {
			err = ErrNoConfig
		}
		return s, notes, err
	}

	s, notes, variablesErr := Settings(getenv, names)
	if err := s.Parse(usable, getenv); err != nil {
		return s, nil, err // It may be a request for help, which comes first.
	}
	return s, append(notes, argumentNotes...), variablesErr
}
