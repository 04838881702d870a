package kong

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/Kong/go-pdk"
	protocol "github.com/Kong/go-pdk/server/kong_plugin_protocol"
	"google.golang.org/protobuf/proto"
)

// stopGrace bounds the wait for events in progress.
const stopGrace = 5 * time.Second

// serve answers Kong until ctx is done, then lets the events in progress finish
// and releases everything.
func (p *Plugin) serve(ctx context.Context, listener net.Listener, pipelining bool) {
	defer func() {
		p.sweep(func(*Handler) bool { return true })
		for _, store := range p.memory.values() {
			store.Close()
		}
	}()
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { p.keepHouse(ctx) })
	context.AfterFunc(ctx, func() {
		p.limiter.ReleaseHeld()
		_ = listener.Close() // Accept reports it.
	})
	for {
		socket, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // Out of file descriptors, most likely.
			p.Log.Error("cannot accept a connection from Kong", "error", err)
			time.Sleep(100 * time.Millisecond)
		default:
			running.Go(func() { p.serveConn(ctx, socket, pipelining) })
		}
	}
}

// keepHouse saves policies and drops unused instances, until ctx is done.
func (p *Plugin) keepHouse(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case now := <-ticker.C:
			p.sweep(func(h *Handler) bool { return h.unused(now) })
		case <-p.changed:
		case <-ctx.Done():
		}
		p.savePolicies()
	}
}

func (p *Plugin) serveConn(ctx context.Context, socket net.Conn, pipelining bool) {
	defer socket.Close()
	c := newConn(socket, pipelining)

	// To stop, shut only our side, and only between calls. Kong then finds the
	// connection closed, which it retries, rather than reset, which is a 500.
	var busy sync.Mutex
	shut := false
	defer context.AfterFunc(ctx, func() {
		_ = socket.SetDeadline(time.Now().Add(stopGrace))
		busy.Lock()
		defer busy.Unlock()
		if unix, ok := socket.(*net.UnixConn); ok {
			shut = unix.CloseWrite() == nil
		}
	})()

	for usable := true; usable; {
		frame := c.receive()
		busy.Lock()
		usable = c.err == nil && !shut && p.serveCall(c, frame)
		c.flush()
		busy.Unlock()
	}
	if ctx.Err() != nil {
		_, _ = io.Copy(io.Discard, c.in)
	}
}

// serveCall answers one of Kong's calls, and reports whether the connection can
// take another.
func (p *Plugin) serveCall(c *conn, frame []byte) bool {
	var call protocol.RpcCall
	if err := proto.Unmarshal(frame, &call); err != nil {
		p.Log.Error("cannot read a call from Kong", "error", err)
		return false
	}
	answer := &protocol.RpcReturn{Sequence: call.GetSequence()}
	status := func(id int32) {
		answer.Return = &protocol.RpcReturn_InstanceStatus{
			InstanceStatus: &protocol.InstanceStatus{Name: Name, InstanceId: id},
		}
	}
	switch command := call.GetCall().(type) {
	case *protocol.RpcCall_CmdStartInstance:
		status(p.start(command.CmdStartInstance.GetConfig()))
	case *protocol.RpcCall_CmdCloseInstance:
		if h := p.instance(command.CmdCloseInstance.GetInstanceId()); h != nil {
			h.closed.Store(true)
		}
		status(command.CmdCloseInstance.GetInstanceId())
	case *protocol.RpcCall_CmdHandleEvent:
		h := p.instance(command.CmdHandleEvent.GetInstanceId())
		if h == nil {
			// Hanging up is the only way to have Kong start the instance again,
			// as it must after this process restarts. Nothing has been charged.
			return false
		}
		kong := pdk.Init(c)
		switch phase := command.CmdHandleEvent.GetEventName(); {
		case phase == accessPhase && c.pipelining:
			h.access(kong, c.askAtOnce)
		case phase == accessPhase:
			h.Access(kong)
		case phase == logPhase && c.pipelining:
			h.log(c.askAtOnce)
		case phase == logPhase:
			h.Log(kong)
		}
		c.endEvent()
	}
	encoded, _ := proto.Marshal(answer) // Its only string is Name.
	c.out = appendFrame(c.out, encoded)
	return true
}
