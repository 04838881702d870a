// Package reload keeps the configuration in force. A version that does not load
// is reported, and the last good one stays.
package reload

import (
	"cmp"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A Source holds one configuration. Set its fields before use; it is then safe
// for concurrent use.
type Source struct {
	// Name says where the configuration comes from.
	Name    string
	Options descriptors.Options
	Metrics *metrics.Metrics
	Log     *slog.Logger
	// OnLoad, if set, sees each attempt: the new configuration, or the error.
	OnLoad func(*descriptors.Config, error)

	current atomic.Pointer[version]

	mu       sync.Mutex
	loadedAt time.Time
	err      error
}

type version struct {
	config *descriptors.Config
	files  []descriptors.File
}

// Config returns the configuration in force, or nil if none has loaded.
func (s *Source) Config() *descriptors.Config {
	config, _ := s.ConfigAndFiles()
	return config
}

// ConfigAndFiles also returns the files that it was loaded from.
func (s *Source) ConfigAndFiles() (*descriptors.Config, []descriptors.File) {
	if v := s.current.Load(); v != nil {
		return v.config, v.files
	}
	return nil, nil
}

// Status returns when the configuration in force was loaded, and why a later
// version was not.
func (s *Source) Status() (loadedAt time.Time, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.loadedAt, s.err
}

// Apply puts files in force if they load.
func (s *Source) Apply(files []descriptors.File) error {
	opts := s.Options
	opts.Previous = cmp.Or(s.Config(), opts.Previous)
	config, err := descriptors.Parse(files, opts)
	if err != nil {
		return s.Refuse(err)
	}
	s.current.Store(&version{config, files})
	s.record(config, nil)
	s.Metrics.Reloads.WithLabelValues(metrics.ReloadSuccess).Inc()
	for _, warning := range config.Warnings {
		s.Log.Warn("configuration warning", "problem", warning.String())
	}
	rules := 0
	for _, domain := range config.Domains() {
		rules += len(domain.Rules)
	}
	s.Log.Info("configuration loaded", "source", s.Name, "domains", len(config.Domains()), "rules", rules)
	return nil
}

// Refuse reports a version that cannot be loaded, and returns err. With no
// configuration in force it leaves the logging to the caller, which knows what
// that means.
func (s *Source) Refuse(err error) error {
	s.record(nil, err)
	s.Metrics.Reloads.WithLabelValues(metrics.ReloadFailure).Inc()
	if s.Config() != nil {
		LogProblems(s.Log, "configuration not loaded; keeping the last good one", err)
	}
	return err
}

// LogProblems logs a load error, one line for each of its first few problems.
func LogProblems(log *slog.Logger, message string, err error) {
	const maxLines = 20
	var problems descriptors.Problems
	if !errors.As(err, &problems) {
		log.Error(message, "problem", err.Error())
	}
	for _, problem := range problems[:min(len(problems), maxLines)] {
		log.Error(message, "problem", problem.String())
	}
}

func (s *Source) record(config *descriptors.Config, err error) {
	s.setError(err)
	if s.OnLoad != nil {
		s.OnLoad(config, err)
	}
}

func (s *Source) setError(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		s.Metrics.StaleConfigs.Dec()
	}
	if s.err = err; err != nil {
		s.Metrics.StaleConfigs.Inc()
	} else {
		s.loadedAt = time.Now()
	}
}

// Close withdraws the source from the metrics.
func (s *Source) Close() { s.setError(nil) }
