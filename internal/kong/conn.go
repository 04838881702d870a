package kong

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
)

// Kong and the plugin exchange frames: a four-byte little-endian length, and
// that many bytes. Within an event, a PDK call is two frames from the plugin,
// its method and its arguments, and one back. An empty frame ends the event.

const (
	frameHeader = 4
	// maxFrame has room for the largest policy, escaped as JSON.
	maxFrame = 64 << 20
)

var errFrameTooLarge = errors.New("frame is too large")

func appendFrame[Text string | []byte](b []byte, payload Text) []byte {
	return append(binary.LittleEndian.AppendUint32(b, uint32(len(payload))), payload...)
}

// cutFrame splits off the first frame of b, if all of it is there.
func cutFrame(b []byte) (payload, rest []byte, ok bool) {
	if len(b) < frameHeader {
		return nil, b, false
	}
	size := uint64(binary.LittleEndian.Uint32(b))
	b = b[frameHeader:]
	if uint64(len(b)) < size {
		return nil, nil, false
	}
	return b[:size], b[size:], true
}

// A conn is a connection from Kong, which carries one event at a time.
//
// During an event it is also what go-pdk talks to, and it saves round trips
// beneath that. Kong answers calls in order, so a request's reads can go out in
// one write, and calls that return nothing go out with the end of the
// event. Kong does not document that, hence the switch.
type conn struct {
	net.Conn
	in         *bufio.Reader
	pipelining bool
	header     [frameHeader]byte // of the frame being read

	out    []byte // frames not yet sent
	unread int    // replies on their way that nobody needs
	err    error  // the first failure, after which the connection is dead

	call  []byte       // what go-pdk has written of its next call
	reply bytes.Buffer // what it has yet to read
}

func newConn(socket net.Conn, pipelining bool) *conn {
	return &conn{Conn: socket, in: bufio.NewReader(socket), pipelining: pipelining}
}

func (c *conn) flush() {
	if c.err == nil && len(c.out) > 0 {
		_, c.err = c.Conn.Write(c.out)
	}
	c.out = c.out[:0]
}

// skipUnread sends what is waiting, and discards the replies that nobody needs.
func (c *conn) skipUnread() {
	for c.flush(); c.unread > 0; c.unread-- {
		c.readFrame()
	}
}

// receive returns the next frame that somebody needs.
func (c *conn) receive() []byte {
	c.skipUnread()
	return c.readFrame()
}

func (c *conn) readFrame() []byte {
	if c.err == nil {
		_, c.err = io.ReadFull(c.in, c.header[:])
	}
	if c.err != nil {
		return nil
	}
	size := int(binary.LittleEndian.Uint32(c.header[:]))
	if size > maxFrame {
		c.err = errFrameTooLarge
	}
	// It grows as bytes arrive, so a length alone claims little memory.
	var payload []byte
	for c.err == nil && len(payload) < size {
		have := len(payload)
		more := min(size-len(payload), 1<<20)
		payload = slices.Grow(payload, more)[:have+more]
		_, c.err = io.ReadFull(c.in, payload[have:])
	}
	if c.err != nil {
		return nil
	}
	return payload
}

// askAtOnce is an asker that makes one round trip.
func (c *conn) askAtOnce(replies [][]byte, reads []read) ([][]byte, error) {
	for _, r := range reads {
		var room [64]byte
		c.out = appendFrame(appendFrame(c.out, r.method), r.appendArguments(room[:0]))
	}
	for range reads {
		replies = append(replies, c.receive())
	}
	return replies, c.err
}

// endEvent forgets the event's state, and queues the frame that ends it.
func (c *conn) endEvent() {
	c.call = c.call[:0]
	c.reply.Reset()
	c.out = appendFrame(c.out, "")
}

// Write takes go-pdk's calls, in whatever pieces, and prepares each reply.
func (c *conn) Write(b []byte) (int, error) {
	c.call = append(c.call, b...)
	if method, rest, ok := cutFrame(c.call); ok {
		if _, _, ok := cutFrame(rest); ok {
			c.reply.Write(appendFrame(c.reply.AvailableBuffer(), c.answer(string(method))))
			c.call = c.call[:0]
		}
	}
	return len(b), c.err
}

// unanswered are the calls whose replies say nothing.
var unanswered = []string{setResponseHeaders, setUpstreamHeaders, setShared, "kong.log.warn", "kong.log.err"}

func (c *conn) answer(method string) []byte {
	c.out = append(c.out, c.call...)
	if c.pipelining && slices.Contains(unanswered, method) {
		c.unread++
		return nil
	}
	return c.receive() // After an exit, Kong hangs up instead of replying.
}

// Read gives go-pdk the reply to its last call.
func (c *conn) Read(b []byte) (int, error) { return c.reply.Read(b) }

// Close is what go-pdk calls after an exit. Hanging up is left to Kong, which
// would run the handler again if the plugin did so first.
func (c *conn) Close() error { return nil }
