package reload

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/fsnotify/fsnotify"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

const (
	// pollInterval is the backstop for changes that raise no event.
	pollInterval = time.Second
	// settleTime is how long files must stay the same before they are loaded.
	settleTime = 150 * time.Millisecond
)

// A snapshot is the outcome of reading the files once.
type snapshot struct {
	files []descriptors.File
	err   error
}

func (a snapshot) equal(b snapshot) bool {
	sameFile := func(x, y descriptors.File) bool { return x.Name == y.Name && bytes.Equal(x.Text, y.Text) }
	return fmt.Sprint(a.err) == fmt.Sprint(b.err) && slices.EqualFunc(a.files, b.files, sameFile)
}

// A Watcher loads a source from the file or directory that its Name gives.
type Watcher struct {
	source     *Source
	seen, good snapshot
}

// Load reads the source's files for the first time. The watcher is usable even
// if they do not load.
func Load(source *Source) (*Watcher, error) {
	w := &Watcher{source: source}
	return w, w.apply(w.read(), true)
}

func (w *Watcher) read() snapshot {
	files, err := descriptors.Read(w.source.Name, w.source.Options)
	return snapshot{files, err}
}

// Run reloads whenever the files change, until ctx is done. A signal on force
// reloads at once, and accepts files that look unfinished.
func (w *Watcher) Run(ctx context.Context, force <-chan os.Signal) {
	var events <-chan fsnotify.Event
	var failures <-chan error
	if notifier, err := fsnotify.NewWatcher(); err == nil { // If not, polling will do.
		defer notifier.Close()
		events = notifier.Events
		failures = notifier.Errors
		_ = notifier.Add(filepath.Dir(w.source.Name))
		_ = notifier.Add(w.source.Name)
	}
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()

	var pending snapshot
	var settled <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-force:
			_ = w.apply(w.read(), true) // The source reports it.
			continue
		case <-settled:
			settled = nil
			if latest := w.read(); !latest.equal(pending) {
				pending = latest
				settled = time.After(settleTime)
			} else if !latest.equal(w.seen) {
				_ = w.apply(latest, false)
			}
			continue
		case <-poll.C:
			if settled != nil || w.read().equal(w.seen) {
				continue
			}
		case <-events:
		case err := <-failures:
			w.source.Log.Debug("file events may have been lost", "error", err)
		}
		// A busy neighbour, such as a log, costs one read for each settleTime.
		if settled == nil {
			pending = w.read()
			settled = time.After(settleTime)
		}
	}
}

func (w *Watcher) apply(latest snapshot, trusted bool) error {
	w.seen = latest
	err := latest.err
	if err == nil && !trusted {
		err = w.looksUnfinished(latest.files)
	}
	if err != nil {
		return w.source.Refuse(err)
	}
	if err := w.source.Apply(latest.files); err != nil {
		return err
	}
	w.good = latest
	return nil
}

// looksUnfinished catches two states that load, but that an interrupted write
// is far likelier to leave than an edit.
func (w *Watcher) looksUnfinished(files []descriptors.File) error {
	if len(files) == 0 && len(w.good.files) > 0 {
		return fmt.Errorf("%s: the directory is empty; send SIGHUP if that is meant", w.source.Name)
	}
	before := map[string][]byte{}
	for _, file := range w.good.files {
		before[file.Name] = file.Text
	}
	for _, file := range files {
		lost, isPrefix := bytes.CutPrefix(before[file.Name], file.Text)
		endsMidLine := len(file.Text) > 0 && !bytes.HasSuffix(file.Text, []byte("\n"))
		if isPrefix && endsMidLine && bytes.IndexAny(lost, "\r\n") > 0 {
			return descriptors.Problems{{
				File: file.Name,
				Line: 1 + bytes.Count(file.Text, []byte("\n")),
				Message: "the file is its last version cut off in the middle of this line; " +
					"end it with a newline if that is meant",
			}}
		}
	}
	return nil
}
