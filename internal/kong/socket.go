package kong

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"sync"
	"syscall"
)

// A socket is the listener that Kong connects to. During a reload the server that
// it replaces is still running, so it takes the path over in one step, and leaves
// it in place on closing.
type socket struct {
	path string

	mu       sync.Mutex
	listener *net.UnixListener
	file     fs.FileInfo
	closed   bool
}

func openSocket(path string) (*socket, error) {
	s := &socket{path: path}
	return s, s.openLocked()
}

func (s *socket) openLocked() error {
	if info, err := os.Lstat(s.path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket", s.path)
	}
	fresh := fmt.Sprintf("%s.%d", s.path, os.Getpid())
	_ = os.Remove(fresh) // Left by a killed process with the same id, if at all.
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: fresh, Net: "unix"})
	if err != nil {
		return fmt.Errorf("%w (is that Kong's prefix, and may user %d write to it?)", err, os.Getuid())
	}
	listener.SetUnlinkOnClose(false)
	file, err := os.Lstat(fresh)
	if err == nil {
		err = os.Rename(fresh, s.path)
	}
	if err != nil {
		return errors.Join(err, listener.Close(), os.Remove(fresh))
	}
	if s.listener != nil {
		_ = s.listener.Close() // Nothing can reach it.
	}
	s.listener, s.file = listener, file
	return nil
}

// isTakenOver reports whether another process now has the path. If nobody has, it
// listens again, since Kong deletes the sockets in its prefix when it starts.
func (s *socket) isTakenOver() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	info, err := os.Lstat(s.path)
	if errors.Is(err, fs.ErrNotExist) && !s.closed {
		_ = s.openLocked() // The next call tries again.
	}
	return err == nil && !os.SameFile(info, s.file)
}

// isVacant reports whether no process listens at path.
func isVacant(path string) bool {
	conn, err := net.Dial("unix", path)
	if err == nil {
		_ = conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, fs.ErrNotExist)
}

func (s *socket) current() *net.UnixListener {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.listener
}

// Accept implements net.Listener.
func (s *socket) Accept() (net.Conn, error) {
	for {
		listener := s.current()
		if conn, err := listener.Accept(); err == nil || listener == s.current() {
			return conn, err
		}
	}
}

// Close implements net.Listener.
func (s *socket) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	return s.listener.Close()
}

// Addr implements net.Listener.
func (s *socket) Addr() net.Addr { return &net.UnixAddr{Name: s.path, Net: "unix"} }
