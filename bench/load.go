package main

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"google.golang.org/protobuf/encoding/protowire"
)

// A load is RLS calls, sent as Envoy sends them: on few HTTP/2 connections with
// many streams. Frames are written directly, to leave the CPU to the server.
type load struct {
	domain string
	// shape is descriptors split by ";", and their entries by ",". In a value,
	// "%" stands for the client's number.
	shape   string
	clients int
	// distinct visits each client once, in turn, instead of at random.
	distinct bool
	// zipf makes the client of each rank call in inverse proportion to it, nearly.
	zipf bool

	conns, streams int
	// rate, if set, is calls a second. They are then sent on schedule however
	// slow the answers are, and timed from when each was due.
	rate float64
	// Sending stops at whichever of these comes first.
	duration time.Duration
	calls    int
}

type tally struct {
	allowed, denied, failed int
	latencies               []time.Duration // sorted
	elapsed                 time.Duration
}

func (t tally) calls() int { return t.allowed + t.denied + t.failed }

func (t tally) percentile(rank int) time.Duration {
	return t.latencies[(len(t.latencies)-1)*rank/100]
}

const numberWidth = 7

func (l load) run(addr string) (tally, error) {
	if err := requireLoopback(addr); err != nil {
		return tally{}, err
	}
	callers, errs := make([]*caller, l.conns), make([]error, l.conns)
	var running sync.WaitGroup
	start := time.Now()
	for i := range callers {
		callers[i] = &caller{load: l, index: i, start: start}
		running.Go(func() { errs[i] = callers[i].run(addr) })
	}
	running.Wait()
	sum := tally{elapsed: time.Since(start)}
	for _, c := range callers {
		sum.allowed += c.allowed
		sum.denied += c.denied
		sum.failed += c.failed
		sum.latencies = append(sum.latencies, c.latencies...)
	}
	slices.Sort(sum.latencies)
	if sum.calls() == 0 {
		errs = append(errs, errors.New("no call was answered"))
	}
	return sum, errors.Join(errs...)
}

func requireLoopback(addr string) error {
	host, _, _ := net.SplitHostPort(addr)
	if !net.ParseIP(host).IsLoopback() {
		return fmt.Errorf("%q is not a loopback IP address and port", addr)
	}
	return nil
}

// template returns a framed request, and where client numbers go in it.
func (l load) template() (body []byte, numberAt []int) {
	field := func(b []byte, number protowire.Number, value []byte) []byte {
		return protowire.AppendBytes(protowire.AppendTag(b, number, protowire.BytesType), value)
	}
	placeholder := strings.Repeat("%", numberWidth)
	message := field(nil, 1, []byte(l.domain))
	for descriptor := range strings.SplitSeq(l.shape, ";") {
		var entries []byte
		for entry := range strings.SplitSeq(descriptor, ",") {
			key, value, _ := strings.Cut(strings.ReplaceAll(entry, "%", placeholder), "=")
			entries = field(entries, 1, field(field(nil, 1, []byte(key)), 2, []byte(value)))
		}
		message = field(message, 2, entries)
	}
	body = append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)
	for at := 0; bytes.Contains(body[at:], []byte(placeholder)); at += numberWidth {
		at += bytes.Index(body[at:], []byte(placeholder))
		numberAt = append(numberAt, at)
	}
	return body, numberAt
}

// headerBlocks returns a call's headers as first sent, and as HPACK repeats them.
func headerBlocks() (first, later []byte) {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for range 2 {
		first = later
		for _, h := range [][2]string{
			{":method", "POST"}, {":scheme", "http"}, {":authority", "ratelimit"},
			{":path", "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"},
			{"te", "trailers"}, {"grpc-timeout", "20S"}, {"content-type", "application/grpc"},
		} {
			_ = encoder.WriteField(hpack.HeaderField{Name: h[0], Value: h[1]}) // It writes to memory.
		}
		later = bytes.Clone(block.Bytes())
		block.Reset()
	}
	return first, later
}

// A caller is one connection's share of a load.
type caller struct {
	load
	tally
	index int
	start time.Time
	ranks *rand.Zipf

	mu             sync.Mutex // for a paced sender
	out            *bufio.Writer
	framer         *http2.Framer // Its write errors stick to out, and show at Flush.
	body           []byte
	numberAt       []int
	headers, later []byte
	open           map[uint32]openCall
	sent, window   int
	done           bool // with sending
}

type openCall struct {
	due  time.Time
	code byte
}

func (c *caller) run(addr string) error {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(c.start.Add(c.duration + 30*time.Second)); err != nil {
		return err
	}
	in := bufio.NewReaderSize(conn, 1<<16)
	c.out = bufio.NewWriterSize(conn, 1<<16)
	c.open = map[uint32]openCall{}
	c.window = 65535
	if c.zipf {
		const exponent = 1.01 // The library needs more than 1.
		c.ranks = rand.NewZipf(rand.New(rand.NewPCG(rand.Uint64(), 0)), exponent, 1, uint64(c.clients-1))
	}
	c.framer = http2.NewFramer(c.out, in)
	c.framer.SetReuseFrames()
	c.body, c.numberAt = c.template()
	c.headers, c.later = headerBlocks()
	_, _ = c.out.WriteString(http2.ClientPreface)
	_ = c.framer.WriteSettings()
	_ = c.framer.WriteWindowUpdate(0, 1<<30)

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.rate > 0 {
		go c.pace()
	}
	for {
		for more := c.rate == 0; more && len(c.open) < c.streams; {
			more = c.send(time.Now())
		}
		if c.done && len(c.open) == 0 {
			return nil
		}
		if in.Buffered() == 0 {
			if err := c.out.Flush(); err != nil {
				return err
			}
		}
		c.mu.Unlock()
		frame, err := c.framer.ReadFrame()
		c.mu.Lock()
		if err := cmp.Or(err, c.receive(frame)); err != nil {
			c.done = true
			return err
		}
	}
}

// pace sends each call when it is due.
func (c *caller) pace() {
	interval := time.Duration(float64(c.conns) * float64(time.Second) / c.rate)
	due := c.start.Add(interval * time.Duration(c.index) / time.Duration(c.conns))
	for done := false; !done; {
		sleepUntil(time.Now().Add(max(time.Until(due), 10*time.Microsecond)))
		c.mu.Lock()
		for time.Until(due) <= 0 && c.send(due) {
			due = due.Add(interval)
		}
		done = c.done
		if done {
			_ = c.framer.WritePing(false, [8]byte{}) // Its answer wakes the reader.
		}
		_ = c.out.Flush()
		c.mu.Unlock()
	}
}

// send writes a call, unless the load is over or the server has no room.
func (c *caller) send(due time.Time) bool {
	c.done = c.done || due.Sub(c.start) >= c.duration || c.load.calls > 0 && c.sent*c.conns+c.index >= c.load.calls
	if c.done || len(c.body) > c.window {
		return false
	}
	client := c.nextClient()
	for digit := numberWidth - 1; digit >= 0; digit, client = digit-1, client/10 {
		for _, at := range c.numberAt {
			c.body[at+digit] = '0' + byte(client%10)
		}
	}
	id := uint32(2*c.sent + 1)
	_ = c.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: c.headers, EndHeaders: true})
	_ = c.framer.WriteData(id, true, c.body)
	c.open[id] = openCall{due: due}
	c.headers = c.later
	c.sent++
	c.window -= len(c.body)
	return true
}

func (c *caller) nextClient() int {
	switch {
	case c.distinct:
		return c.sent*c.conns + c.index
	case c.zipf:
		return int(c.ranks.Uint64())
	}
	return rand.IntN(c.clients)
}

func (c *caller) receive(frame http2.Frame) error {
	switch f := frame.(type) {
	case *http2.DataFrame:
		// The reply starts with gRPC's five bytes, then overall_code's tag and value.
		call := c.open[f.StreamID]
		data := f.Data()
		if call.code == 0 && len(data) > 6 && data[5] == 1<<3 {
			c.open[f.StreamID] = openCall{call.due, data[6]}
		}
	case *http2.HeadersFrame:
		if f.StreamEnded() {
			c.finish(f.StreamID)
		}
	case *http2.RSTStreamFrame:
		c.finish(f.StreamID)
	case *http2.WindowUpdateFrame:
		if f.StreamID == 0 {
			c.window += int(f.Increment)
		}
	case *http2.SettingsFrame:
		if !f.IsAck() {
			return c.framer.WriteSettingsAck()
		}
	case *http2.PingFrame:
		if !f.IsAck() {
			return c.framer.WritePing(true, f.Data)
		}
	case *http2.GoAwayFrame:
		return fmt.Errorf("the server closed the connection: %v", f.ErrCode)
	}
	return nil
}

func (c *caller) finish(id uint32) {
	call, isOpen := c.open[id]
	if !isOpen {
		return
	}
	delete(c.open, id)
	c.latencies = append(c.latencies, time.Since(call.due))
	switch rlsv3.RateLimitResponse_Code(call.code) {
	case rlsv3.RateLimitResponse_OK:
		c.allowed++
	case rlsv3.RateLimitResponse_OVER_LIMIT:
		c.denied++
	default:
		c.failed++
	}
}
