// Package kongtest plays Kong's side of the plugin protocol, behind an HTTP
// server, so that one test can drive either it or a real Kong. It has Kong
// 3.9's habits, including those that trip plugins up.
package kongtest

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	protocol "github.com/Kong/go-pdk/server/kong_plugin_protocol"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// An Entry is the plugin's config, as JSON would hold it.
type Entry map[string]any

// A Peer is one Kong worker. It routes by Host, and authenticates as
// examples/kong.yaml does on hosts that start with "auth.".
type Peer struct {
	URL string
	// Upstream, if set, answers the requests that pass, and the plugin then has its log phase.
	Upstream http.Handler
	// Log is what Kong would log at its default level.
	Log testenv.Log
	// Calls lists the PDK calls made, one a line.
	Calls testenv.Log
	// Reruns counts the handlers run again because the plugin hung up, and
	// Pipelined the calls that arrived before the one before was answered.
	Reruns, Pipelined atomic.Int64

	socket string
	idle   chan *link

	mu        sync.Mutex
	entries   map[string]Entry
	push      int
	instances map[string]instance
}

type instance struct {
	id   int32
	push int
}

// Start returns a peer for the plugin server at socket.
func Start(t testing.TB, socket string) *Peer {
	p := &Peer{socket: socket, idle: make(chan *link, 30), instances: map[string]instance{}}
	server := httptest.NewUnstartedServer(p)
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetHTTP1(true)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	t.Cleanup(func() {
		server.Close()
		for len(p.idle) > 0 {
			(<-p.idle).close()
		}
	})
	p.URL = server.URL
	return p
}

// Configure replaces the plugin's entries, by host; "" is the global one.
func (p *Peer) Configure(entries map[string]Entry) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.entries = entries
	p.push++
}

// ServeHTTP runs the plugin on a request. Like Kong, it answers 500 if the plugin fails.
func (p *Peer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	current := &request{peer: p, w: &response{ResponseWriter: w}, Request: r, shared: map[string]*structpb.Value{}}
	if err := p.runPhase("access", current); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	} else if p.Upstream != nil {
		if current.w.status == 0 {
			p.Upstream.ServeHTTP(current.w, r)
		}
		_ = p.runPhase("log", current) // Kong only logs a failure.
	}
}

// runPhase runs the handler again if the plugin hangs up, as Kong does.
func (p *Peer) runPhase(phase string, r *request) error {
	const maxRuns = 50 // Kong has no bound.
	err := p.run(phase, r)
	for runs := 1; errors.Is(err, io.EOF) && runs < maxRuns; runs++ {
		p.Reruns.Add(1)
		p.mu.Lock()
		clear(p.instances)
		p.mu.Unlock()
		err = p.run(phase, r)
	}
	return err
}

func (p *Peer) run(phase string, r *request) error {
	id, err := p.instanceFor(r.Host)
	if err != nil || id == 0 {
		return err
	}
	event := &protocol.CmdHandleEvent{InstanceId: id, EventName: phase}
	_, err = p.call(&protocol.RpcCall{Call: &protocol.RpcCall_CmdHandleEvent{CmdHandleEvent: event}}, r)
	return err
}

// instanceFor starts an entry's instance after each push, then closes the old one.
func (p *Peer) instanceFor(host string) (int32, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.entries[host] == nil {
		host = ""
	}
	old := p.instances[host]
	if p.entries[host] == nil || old.push == p.push {
		return old.id, nil
	}
	entry := Entry{
		"__plugin_id":   "entry-" + host,
		"__seq__":       p.push,
		"__key__":       "plugins:weir",
		"route_id":      host,
		"redis_timeout": 100,
	}
	maps.Copy(entry, p.entries[host])
	config, err := json.Marshal(entry)
	if err != nil {
		return 0, err
	}
	started, err := p.call(&protocol.RpcCall{
		Call: &protocol.RpcCall_CmdStartInstance{
			CmdStartInstance: &protocol.CmdStartInstance{Name: "weir", Config: config},
		},
	}, nil)
	if err != nil {
		return 0, fmt.Errorf("starting an instance: %s", err.Error()) // Kong does not retry this.
	}
	p.instances[host] = instance{started.GetInstanceStatus().GetInstanceId(), p.push}
	if old.id != 0 {
		_, err = p.call(&protocol.RpcCall{
			Call: &protocol.RpcCall_CmdCloseInstance{CmdCloseInstance: &protocol.CmdCloseInstance{InstanceId: old.id}},
		}, nil)
	}
	return p.instances[host].id, err
}

// A link is a connection to the plugin. Kong's pool watches idle ones, and
// drops those that the plugin closes.
type link struct {
	conn     net.Conn
	in       *bufio.Reader
	sequence int64
	peeked   chan error
}

func (l *link) close() { _ = l.conn.Close() }

func (p *Peer) connect() (*link, error) {
	for {
		select {
		case l := <-p.idle:
			if len(l.peeked) == 0 {
				return l, nil
			}
		default:
			conn, err := net.Dial("unix", p.socket)
			return &link{conn: conn, in: bufio.NewReader(conn)}, err
		}
	}
}

func (p *Peer) keep(l *link) {
	l.peeked = make(chan error, 1)
	go func(peeked chan<- error) {
		_, err := l.in.Peek(1)
		peeked <- err
		if err != nil {
			l.close()
		}
	}(l.peeked)
	select {
	case p.idle <- l:
	default:
		l.close()
	}
}

func (l *link) write(payload []byte) error {
	_, err := l.conn.Write(append(binary.LittleEndian.AppendUint32(nil, uint32(len(payload))), payload...))
	return err
}

func (l *link) read() ([]byte, error) {
	if peeked := l.peeked; peeked != nil {
		l.peeked = nil
		if err := <-peeked; err != nil {
			return nil, err
		}
	}
	var size uint32
	if err := binary.Read(l.in, binary.LittleEndian, &size); err != nil {
		return nil, err
	}
	payload := make([]byte, size)
	_, err := io.ReadFull(l.in, payload)
	return payload, err
}

// call makes one call to the plugin, and answers its PDK calls from r, if given.
func (p *Peer) call(call *protocol.RpcCall, r *request) (*protocol.RpcReturn, error) {
	l, err := p.connect()
	if err != nil {
		return nil, err
	}
	l.sequence += 2
	call.Sequence = l.sequence
	frame, err := proto.Marshal(call)
	if err == nil {
		err = l.write(frame)
	}
	if err == nil && r != nil {
		err = r.answerCalls(l)
	}
	var answer protocol.RpcReturn
	if err == nil {
		frame, err = l.read()
	}
	if err == nil && (proto.Unmarshal(frame, &answer) != nil || answer.GetSequence() != call.GetSequence()) {
		err = errors.New("the return does not match the call")
	}
	if err == nil {
		p.keep(l)
		return &answer, nil
	}
	l.close()
	if errors.Is(err, errExited) {
		err = nil
	}
	return &answer, err
}

func isAuthenticated(host string) bool { return strings.HasPrefix(host, "auth.") }
