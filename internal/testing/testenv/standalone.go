package testenv

import (
	"errors"
	"fmt"
	"slices"
	"testing"
)

// Standalone lets this package's helpers run outside a test, as in a TestMain.
type Standalone struct {
	testing.TB // nil: the helpers use only the methods below
	// OnFailure must not return.
	OnFailure func(error)

	cleanups []func()
}

// Helper does nothing.
func (s *Standalone) Helper() {}

// Failed reports false, since a failure does not return.
func (s *Standalone) Failed() bool { return false }

// Fatal calls OnFailure.
func (s *Standalone) Fatal(args ...any) { s.OnFailure(errors.New(fmt.Sprint(args...))) }

// Fatalf calls OnFailure.
func (s *Standalone) Fatalf(format string, args ...any) { s.OnFailure(fmt.Errorf(format, args...)) }

// Errorf is Fatalf.
func (s *Standalone) Errorf(format string, args ...any) { s.Fatalf(format, args...) }

// TempDir returns a directory that Close removes.
func (s *Standalone) TempDir() string { return ShortDir(s) }

// Cleanup has Close call f.
func (s *Standalone) Cleanup(f func()) { s.cleanups = append(s.cleanups, f) }

// Close stops what was started, last first.
func (s *Standalone) Close() {
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
}
