package compat

import (
	"cmp"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"
)

// env reads variables, and gathers what is wrong with them. An empty variable
// counts as unset.
type env struct {
	getenv func(string) string
	read   map[string]bool
	errs   []error
	notes  []string
}

func (e *env) get(name string) string {
	e.read[name] = true
	return e.getenv(name)
}

func (e *env) failf(format string, args ...any) {
	e.errs = append(e.errs, fmt.Errorf(format, args...))
}

func (e *env) text(name, otherwise string) string { return cmp.Or(e.get(name), otherwise) }

func parsed[T any](e *env, name string, otherwise T, expected string, parse func(string) (T, error)) T {
	text := e.get(name)
	if text == "" {
		return otherwise
	}
	value, err := parse(text)
	if err != nil {
		e.failf("%s is %q; expected %s", name, text, expected)
	}
	return value
}

func (e *env) boolean(name string, otherwise bool) bool {
	return parsed(e, name, otherwise, "true or false", strconv.ParseBool)
}

func (e *env) duration(name string, otherwise time.Duration) time.Duration {
	return parsed(e, name, otherwise, "a duration such as 10s", time.ParseDuration)
}

func (e *env) number(name string, otherwise float64) float64 {
	return parsed(e, name, otherwise, "a number", func(text string) (float64, error) {
		return strconv.ParseFloat(text, 64)
	})
}

func (e *env) addr(hostName, host, portName string, port uint64) string {
	port = parsed(e, portName, port, "a port number", func(text string) (uint64, error) {
		return strconv.ParseUint(text, 10, 16)
	})
	return net.JoinHostPort(strings.Trim(e.text(hostName, host), "[]"), strconv.FormatUint(port, 10))
}

// choice returns the variable in lower case. The first choice is the default.
func (e *env) choice(name string, choices ...string) string {
	for _, choice := range choices {
		if strings.EqualFold(e.text(name, choices[0]), choice) {
			return choice
		}
	}
	e.failf("%s is %q; expected one of %s", name, e.get(name), strings.Join(choices, ", "))
	return choices[0]
}

// pairs reads a comma-separated list. It may hold secrets, so it is never quoted.
func (e *env) pairs(name, separator string) map[string]string {
	pairs := map[string]string{}
	for pair := range strings.SplitSeq(e.get(name), ",") {
		if key, value, found := strings.Cut(pair, separator); found {
			pairs[strings.TrimSpace(key)] = value
		} else if strings.TrimSpace(pair) != "" {
			e.failf("%s has an item that is not name%svalue", name, separator)
		}
	}
	return pairs
}
