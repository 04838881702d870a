package kong

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

const (
	savedFormat = 1
	// A file is written again after refreshAge while its entry is in use, and
	// deleted after staleAge.
	refreshAge = 24 * time.Hour
	staleAge   = 30 * refreshAge
)

// savedPolicies keeps each entry's last good policy in a file. Kong cannot check a
// policy, so a process may be started with a broken one and nothing to fall back on.
//
// A nil *savedPolicies keeps nothing. Only load is safe for concurrent use.
type savedPolicies struct {
	dir      string
	written  map[string]savedVersion // by entry
	prunedAt time.Time
}

type savedVersion struct {
	binding *binding
	at      time.Time
}

// A savedPolicy is all that a binding is made from. It leaves out redis_url, which
// may hold a password.
type savedPolicy struct {
	Format int `json:"format"`
	Wiring
	Files []descriptors.File `json:"files"`
}

func newSavedPolicies(dir string) *savedPolicies {
	return &savedPolicies{dir: dir, written: map[string]savedVersion{}, prunedAt: time.Now()}
}

func (s *savedPolicies) pathOf(entryID string) string {
	return filepath.Join(s.dir, url.PathEscape(entryID)+".json")
}

// load returns nil if the entry has no saved policy.
func (s *savedPolicies) load(entryID string, log *slog.Logger) (*binding, error) {
	if s == nil || entryID == "" {
		return nil, nil
	}
	text, err := os.ReadFile(s.pathOf(entryID))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var saved savedPolicy
	if json.Unmarshal(text, &saved) != nil || saved.Format != savedFormat {
		return nil, fmt.Errorf("%s is not a saved policy of format %d", s.pathOf(entryID), savedFormat)
	}
	config, err := descriptors.Parse(saved.Files, saved.LoadOptions())
	if err != nil {
		return nil, err
	}
	return bind(saved.Wiring, config, saved.Files, log)
}

// update saves the policies of the handlers in use, where they have changed.
func (s *savedPolicies) update(handlers []*Handler, now time.Time) (err error) {
	if s == nil {
		return nil
	}
	written := map[string]savedVersion{}
	for _, h := range handlers {
		id, b := h.entry.EntryID, h.bound()
		if id == "" || b == nil {
			continue
		}
		written[id] = s.written[id]
		if last := written[id]; !b.isLike(last.binding) || now.Sub(last.at) > refreshAge {
			written[id] = savedVersion{b, now} // One that fails is not tried every second.
			err = errors.Join(err, s.write(id, b))
		}
	}
	s.written = written
	if now.Sub(s.prunedAt) > refreshAge {
		s.prune(now)
	}
	return err
}

// write replaces the file in one step. Only its owner can read it, since a policy
// may name API keys.
func (s *savedPolicies) write(entryID string, b *binding) error {
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(s.dir, "new-*")
	if err != nil {
		return err
	}
	err = json.NewEncoder(file).Encode(savedPolicy{savedFormat, b.wiring, b.files})
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), s.pathOf(entryID))
	}
	if err != nil {
		_ = os.Remove(file.Name())
	}
	return err
}

// prune deletes the files of entries that are long gone. What it cannot does no harm.
func (s *savedPolicies) prune(now time.Time) {
	s.prunedAt = now
	files, _ := os.ReadDir(s.dir)
	for _, file := range files {
		if info, err := file.Info(); err == nil && now.Sub(info.ModTime()) > staleAge {
			_ = os.Remove(filepath.Join(s.dir, file.Name()))
		}
	}
}
