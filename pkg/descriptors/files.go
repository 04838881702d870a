package descriptors

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// MaxConfigBytes bounds the files of one configuration, taken together.
const MaxConfigBytes = 16 << 20

// A File is configuration text, and the name that problems call it by.
type File struct {
	Name string
	Text []byte
}

// Load reads and parses the file or directory at path.
func Load(path string, opts Options) (*Config, error) {
	files, err := Read(path, opts)
	if err != nil {
		return nil, err
	}
	return Parse(files, opts)
}

// Read returns the file at path, or the .yaml, .yml and .json files under the
// directory there, by name. It follows links and skips names that start with a
// dot, so a mounted ConfigMap gives each of its files once.
func Read(path string, opts Options) ([]File, error) {
	r := reader{everyFile: opts.EveryFile, room: MaxConfigBytes}
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case info.IsDir():
		err = r.readDir(path, []fs.FileInfo{info})
	default:
		err = r.readFile(path)
	}
	if err == nil && len(r.files) == 0 && !opts.EveryFile {
		err = fmt.Errorf("%s: the directory has no .yaml, .yml or .json file", path)
	}
	return r.files, err
}

type reader struct {
	everyFile bool
	room      int
	files     []File
}

func (r *reader) readDir(dir string, ancestors []fs.FileInfo) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), ".") {
			continue
		}
		path := filepath.Join(dir, entry.Name())
		extension := strings.ToLower(filepath.Ext(path))
		wanted := r.everyFile || slices.Contains([]string{".yaml", ".yml", ".json"}, extension)
		info, err := os.Stat(path)
		switch {
		case errors.Is(err, fs.ErrNotExist) && !wanted:
			continue
		case err != nil:
		case info.IsDir() && !slices.ContainsFunc(ancestors, func(a fs.FileInfo) bool { return os.SameFile(a, info) }):
			err = r.readDir(path, append(ancestors, info))
		case info.Mode().IsRegular() && wanted:
			err = r.readFile(path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) readFile(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, int64(r.room)+1))
	if err != nil {
		return err
	}
	r.room -= len(text)
	if r.room < 0 {
		return Problems{tooLarge(path)}
	}
	r.files = append(r.files, File{Name: path, Text: text})
	return nil
}

func tooLarge(file string) Problem {
	return Problem{
		File:    file,
		Message: fmt.Sprintf("the configuration is larger than the maximum of %d MiB", MaxConfigBytes>>20),
	}
}
