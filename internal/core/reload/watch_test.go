package reload

import (
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

func policy(rule string) string {
	return "domain: api\nrules:\n- name: " + rule + "\n  cost: 100\n- name: last\n  cost: 1\n"
}

func watch(t *testing.T, path string, opts descriptors.Options) (*Source, chan<- os.Signal) {
	source := &Source{Name: path, Options: opts, Metrics: metrics.New(), Log: slog.New(slog.DiscardHandler)}
	watcher, err := Load(source)
	testenv.Must(t, err)
	force := make(chan os.Signal)
	go watcher.Run(t.Context(), force)
	return source, force
}

func firstRule(s *Source) string { return s.Config().Domain("api").Rules[0].Name }

func awaitRule(t *testing.T, s *Source, name string) {
	t.Helper()
	testenv.Eventually(t, "rule "+name, func() bool {
		_, err := s.Status()
		return err == nil && firstRule(s) == name
	})
}

func awaitError(t *testing.T, s *Source) error {
	t.Helper()
	var err error
	testenv.Eventually(t, "a reload error", func() bool { _, err = s.Status(); return err != nil })
	return err
}

func TestFollowsEveryKindOfChange(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := testenv.WriteFile(t, dir, "v1/deep/p.yaml", policy("first"))
	link := func(target string) {
		testenv.Must(t, os.Symlink(target, filepath.Join(dir, "new")))
		testenv.Must(t, os.Rename(filepath.Join(dir, "new"), filepath.Join(dir, "current")))
	}
	link("v1")
	file, _ := watch(t, filepath.Join(dir, "current", "deep", "p.yaml"), descriptors.Options{})
	tree, _ := watch(t, filepath.Join(dir, "current"), descriptors.Options{}) // Only polling sees into deep/.
	both := func(rule string) { t.Helper(); awaitRule(t, file, rule); awaitRule(t, tree, rule) }

	testenv.WriteFile(t, dir, "v1/deep/p.yaml", policy("edited"))
	both("edited")
	testenv.Must(t, os.Rename(testenv.WriteFile(t, dir, "staged", policy("renamed")), path))
	both("renamed")
	testenv.WriteFile(t, dir, "v2/deep/p.yaml", policy("swapped"))
	link("v2")
	both("swapped")
}

func TestKeepsTheLastGoodRules(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := testenv.WriteFile(t, dir, "p.yaml", policy("good"))
	source, _ := watch(t, path, descriptors.Options{})
	for text, want := range map[string]string{
		"":              "empty",
		"rules: [":      "not valid YAML",
		"domain: api\n": "half written",
		"domain: api\nrules:\n- name: good\n  cost: 10": "p.yaml:4: the file is its last version cut off",
		"removed": "no such file",
	} {
		if text == "removed" {
			testenv.Must(t, os.Remove(path))
		} else {
			testenv.Must(t, os.Rename(testenv.WriteFile(t, dir, "staged", text), path))
		}
		testenv.Contains(t, awaitError(t, source).Error(), want)
		testenv.Equal(t, "rules in force", len(source.Config().Domain("api").Rules), 2)
		testenv.ExpectLines(t, limitertest.Get(source.Metrics.Handler()), "weir_config_stale 1")

		testenv.Must(t, os.Rename(testenv.WriteFile(t, dir, "staged", policy("good")), path))
		awaitRule(t, source, "good")
		testenv.ExpectLines(t, limitertest.Get(source.Metrics.Handler()), "weir_config_stale 0")
	}
}

func TestSignalAcceptsAnEmptiedDirectory(t *testing.T) {
	t.Parallel()
	path := testenv.WriteFile(t, t.TempDir(), "p.yaml", policy("good"))
	source, force := watch(t, filepath.Dir(path), descriptors.Options{EveryFile: true})
	testenv.Must(t, os.Remove(path))
	testenv.Contains(t, awaitError(t, source).Error(), "SIGHUP")
	force <- syscall.SIGHUP
	testenv.Eventually(t, "no domains", func() bool { return len(source.Config().Domains()) == 0 })
}
