package ctl

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/term"
)

func isTerminal[Stream any](stream Stream) bool {
	file, isFile := any(stream).(*os.File)
	return isFile && term.IsTerminal(int(file.Fd()))
}

// progress counts the bytes read from some inputs.
type progress struct {
	read    atomic.Int64
	total   int64
	unsized bool
}

func (p *progress) watch(input io.Reader) io.Reader {
	sized := false
	if file, isFile := input.(*os.File); isFile {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			p.total += info.Size()
			sized = true
		}
	}
	p.unsized = p.unsized || !sized
	return io.TeeReader(input, p)
}

func (p *progress) Write(b []byte) (int, error) {
	p.read.Add(int64(len(b)))
	return len(b), nil
}

func (p *progress) String() string {
	const width = 30
	read := p.read.Load()
	if p.unsized || p.total == 0 {
		return fmt.Sprintf("%.1f MB read", float64(read)/1e6)
	}
	percent := int(min(100, 100*read/p.total))
	return fmt.Sprintf("[%-*s] %3d%% of %.1f MB", width, strings.Repeat("#", width*percent/100), percent,
		float64(p.total)/1e6)
}

// draw keeps a bar on the terminal until erase is called.
func (p *progress) draw(terminal io.Writer) (erase func()) {
	const clearLine = "\r\x1b[K"
	stop := make(chan struct{})
	go func() {
		for {
			fmt.Fprint(terminal, clearLine, p)
			select {
			case <-time.After(100 * time.Millisecond):
			case stop <- struct{}{}:
				return
			}
		}
	}()
	return func() {
		<-stop
		fmt.Fprint(terminal, clearLine)
	}
}
