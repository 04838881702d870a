// Package textfile reads text as editors and shells save it.
package textfile

import (
	"bufio"
	"bytes"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// NewReader returns r as UTF-8 with no byte-order mark, and with every line
// ended by "\n". It recognises UTF-16 and UTF-32 by their marks, or by the zero
// bytes of a first ASCII character. Other bytes pass through unchecked.
func NewReader(r io.Reader) io.Reader { return &lineEnds{from: decode(r)} }

// lineEnds turns "\r\n" and "\r" into "\n".
type lineEnds struct {
	from    io.Reader
	afterCR bool
}

func (l *lineEnds) Read(b []byte) (int, error) {
	n, err := l.from.Read(b)
	if !l.afterCR && bytes.IndexByte(b[:n], '\r') < 0 {
		return n, err
	}
	kept := b[:0]
	for _, c := range b[:n] {
		if c == '\r' {
			kept = append(kept, '\n')
		} else if c != '\n' || !l.afterCR {
			kept = append(kept, c)
		}
		l.afterCR = c == '\r'
	}
	return len(kept), err
}

func decode(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	start, _ := buffered.Peek(4) // An error comes back with the next read.
	has := func(prefix string) bool { return bytes.HasPrefix(start, []byte(prefix)) }
	zero := func(i int) bool { return i < len(start) && start[i] == 0 }
	var from encoding.Encoding
	switch {
	case has("\xef\xbb\xbf"):
		_, _ = buffered.Discard(3)
		return buffered
	case has("\xff\xfe\x00\x00"), !zero(0) && zero(1) && zero(2) && zero(3):
		from = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case has("\x00\x00\xfe\xff"), zero(0) && zero(1) && zero(2) && !zero(3):
		from = utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case has("\xff\xfe"), !zero(0) && zero(1):
		from = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case has("\xfe\xff"), zero(0) && !zero(1):
		from = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	default:
		return buffered
	}
	return from.NewDecoder().Reader(buffered)
}
