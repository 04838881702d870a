// Package testenv runs real processes on loopback for tests: Redis, Envoy and
// Weir's own binaries. A missing program fails the test; nothing is skipped.
package testenv

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

// Patience is how long a test waits for something that must happen. It is a
// guard against hanging, not a measure of speed.
const Patience = 60 * time.Second

// Eventually polls until done reports true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Must fails the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Root returns the path of a file in the repository, which must hold the
// working directory.
func Root(path ...string) string { return filepath.Join(append([]string{root()}, path...)...) }

var root = sync.OnceValue(func() string {
	dir, _ := os.Getwd()
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
	}
	return dir
})

// ReadFile returns the text of a file.
func ReadFile(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	Must(t, err)
	return string(text)
}

// WriteFile writes dir/name, making directories as needed, and returns its path.
func WriteFile(t testing.TB, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	Must(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

// ShortDir returns a temporary directory whose path suits a Unix socket and
// that other users can read.
func ShortDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("/tmp", "weir")
	Must(t, err)
	t.Cleanup(func() { Must(t, os.RemoveAll(dir)) })
	Must(t, os.Chmod(dir, 0o755))
	return dir
}

var usedPorts sync.Map

// FreeAddr returns a loopback address that nothing listens on. Its port is
// below the range of outgoing connections, so it stays free.
func FreeAddr(t testing.TB) string {
	t.Helper()
	for range 1000 {
		addr := fmt.Sprintf("127.0.0.1:%d", 11000+rand.IntN(21000))
		if _, used := usedPorts.LoadOrStore(addr, true); used {
			continue
		}
		if l, err := net.Listen("tcp", addr); err == nil {
			Must(t, l.Close())
			return addr
		}
	}
	t.Fatal("no free port")
	return ""
}

// Port returns the port of addr.
func Port(addr string) string { return addr[strings.LastIndexByte(addr, ':')+1:] }

// Log collects output from several goroutines.
type Log struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *Log) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(b)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// A Process is a child that is killed when its test ends.
type Process struct {
	Log
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start runs a program with only PATH and env in its environment.
func Start(t testing.TB, env []string, program string, args ...string) *Process {
	t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH")}, env...)
	return StartCommand(t, cmd)
}

// StartCommand runs a command that is set up but for its output.
func StartCommand(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	program := cmd.Path
	p := &Process{cmd: cmd, exited: make(chan struct{})}
	p.cmd.Stdout = &p.Log
	p.cmd.Stderr = &p.Log
	p.cmd.WaitDelay = time.Second
	if err := p.cmd.Start(); err != nil {
		t.Fatalf("%v (`make tools` installs what the tests need)", err)
	}
	go func() {
		_ = p.cmd.Wait() // Wait reports the exit code.
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.Kill()
		output := p.String()
		if strings.Contains(output, "WARNING: DATA RACE") {
			t.Errorf("%s found a data race", program)
		}
		if t.Failed() && !p.cmd.ProcessState.Success() {
			t.Logf("output of %s:\n%s", filepath.Base(program), output[max(0, len(output)-4000):])
		}
	})
	return p
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends sig, unless the process has ended.
func (p *Process) Signal(sig os.Signal) { _ = p.cmd.Process.Signal(sig) }

// Kill ends the process and waits for that.
func (p *Process) Kill() {
	p.Signal(os.Kill)
	<-p.exited
}

// Wait waits for the process to end, and returns its exit code.
func (p *Process) Wait(t testing.TB) int {
	t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		t.Fatalf("%s did not exit", p.cmd.Path)
	}
	return p.cmd.ProcessState.ExitCode()
}

// Await is Eventually for something that the process must be alive to do.
func (p *Process) Await(t testing.TB, what string, done func() bool) {
	t.Helper()
	Eventually(t, what, func() bool {
		select {
		case <-p.exited:
			t.Fatalf("%s exited before %s", p.cmd.Path, what)
		default:
		}
		return done()
	})
}

// AwaitListener waits until the process accepts connections at addr.
func (p *Process) AwaitListener(t testing.TB, network, addr string) {
	t.Helper()
	p.Await(t, "listening on "+addr, func() bool {
		conn, err := net.Dial(network, addr)
		return err == nil && conn.Close() == nil
	})
}

// AwaitLog waits until the process has printed text.
func (p *Process) AwaitLog(t testing.TB, text string) {
	t.Helper()
	p.Await(t, "logging "+text, func() bool { return strings.Contains(p.String(), text) })
}
