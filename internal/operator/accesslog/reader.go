package accesslog

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"container/heap"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/weir-limiter/weir/internal/base/display"
	"github.com/weir-limiter/weir/internal/base/textfile"
)

const (
	// A longer line is unreadable.
	maxLine = 256 << 10
	// Lines are put in order within a window of this many, or this many bytes.
	windowLines = 50_000
	windowBytes = 32 << 20
)

// An Input is a log, plain or gzipped.
type Input struct {
	Name string
	io.Reader
}

// A BadLine is a line that could not be read.
type BadLine struct {
	File string `json:"file"`
	Line int64  `json:"line"`
	Text string `json:"text"`
}

// A Reader merges logs into one stream in time order, in bounded memory.
type Reader struct {
	// Unreadable counts the lines skipped so far, and FirstUnreadable shows one.
	Unreadable      int64
	FirstUnreadable *BadLine

	logs     []*log // those that have a next request
	window   window
	size     int
	sequence int64
}

type log struct {
	name  string
	lines *bufio.Reader
	parser
	number int64
	next   Request
	size   int // of next's line
	// pieces are the start of a line that a container's log has cut up.
	pieces string
}

// Options say how to read logs.
type Options struct {
	// Attributes are taken from fields of the same names, besides the usual ones.
	Attributes []string
	// TrustedHops is the number of proxies in front of the one that wrote the log.
	TrustedHops int
}

// NewReader returns a reader of inputs.
func NewReader(inputs []Input, opts Options) (*Reader, error) {
	extra := map[string]bool{}
	for _, name := range opts.Attributes {
		extra[name] = !isUsual(name)
	}
	r := &Reader{}
	for _, input := range inputs {
		raw := bufio.NewReader(input)
		var text io.Reader = raw
		if magic, _ := raw.Peek(2); string(magic) == "\x1f\x8b" {
			var err error
			if text, err = gzip.NewReader(raw); err != nil {
				return nil, fmt.Errorf("%s: %w", input.Name, err)
			}
		}
		l := &log{
			name:   input.Name,
			lines:  bufio.NewReaderSize(textfile.NewReader(text), maxLine),
			parser: parser{extra: extra, trustedHops: opts.TrustedHops},
		}
		if more, err := r.advance(l); err != nil {
			return nil, err
		} else if more {
			r.logs = append(r.logs, l)
		}
	}
	return r, nil
}

// Next returns the next request, or io.EOF. One that was logged further out of
// order than the window reaches comes with a time earlier than the last.
func (r *Reader) Next() (Request, error) {
	for len(r.logs) > 0 && len(r.window) < windowLines && r.size < windowBytes {
		earliest := 0
		for i, l := range r.logs {
			if l.next.Time.Before(r.logs[earliest].next.Time) {
				earliest = i
			}
		}
		l := r.logs[earliest]
		r.sequence++
		r.size += l.size
		r.window = append(r.window, waiting{l.next.Time.UnixMicro(), r.sequence, &sized{l.next, l.size}})
		heap.Fix(&r.window, len(r.window)-1)
		if more, err := r.advance(l); err != nil {
			return Request{}, err
		} else if !more {
			r.logs = append(r.logs[:earliest], r.logs[earliest+1:]...)
		}
	}
	if len(r.window) == 0 {
		return Request{}, io.EOF
	}
	first := heap.Pop(&r.window).(*sized)
	r.size -= first.size
	return first.Request, nil
}

// advance reads l's next request, and reports whether there is one.
func (r *Reader) advance(l *log) (bool, error) {
	for {
		raw, err := l.lines.ReadSlice('\n')
		// Joined files have a byte-order mark where each began.
		line := string(bytes.TrimSpace(bytes.TrimPrefix(raw, []byte("\uFEFF"))))
		tooLong := false
		for errors.Is(err, bufio.ErrBufferFull) {
			_, err = l.lines.ReadSlice('\n')
			tooLong = true
		}
		l.number++
		switch atEnd := errors.Is(err, io.EOF); {
		case err != nil && !atEnd:
			return false, fmt.Errorf("%s:%d: %w", l.name, l.number, err)
		case line == "" && atEnd && l.pieces == "":
			return false, nil
		case line == "" && !atEnd, l.readDirective(line):
			continue
		}
		text, partial := unwrap(line)
		if partial && len(l.pieces) < maxLine {
			l.pieces += text
			continue
		}
		line = strings.TrimSpace(l.pieces + text)
		l.pieces = ""
		if request, ok := l.parse(line); ok && !tooLong {
			l.next = request
			l.size = len(line)
			return true, nil
		}
		r.Unreadable++
		if r.FirstUnreadable == nil {
			r.FirstUnreadable = &BadLine{l.name, l.number, display.Clip(line)}
		}
	}
}

type sized struct {
	Request
	size int
}

type waiting struct {
	micros, sequence int64
	request          *sized
}

// A window is a heap of requests, earliest first, and in the order read where
// times are equal.
type window []waiting

func (w window) Len() int      { return len(w) }
func (w window) Swap(i, j int) { w[i], w[j] = w[j], w[i] }
func (w window) Less(i, j int) bool {
	return w[i].micros < w[j].micros || w[i].micros == w[j].micros && w[i].sequence < w[j].sequence
}
func (w *window) Push(x any) { *w = append(*w, x.(waiting)) }
func (w *window) Pop() any {
	last := (*w)[len(*w)-1]
	*w = (*w)[:len(*w)-1]
	return last.request
}
