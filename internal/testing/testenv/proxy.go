package testenv

import (
	"io"
	"net"
	"sync/atomic"
	"testing"
)

// A LossyProxy forwards TCP connections, and can lose a reply. It connects from
// 127.0.0.2, which Redis's protected mode takes for another host.
type LossyProxy struct {
	Addr   string
	lose   atomic.Bool
	target atomic.Pointer[string]
}

// StartLossyProxy returns a proxy for the server at target.
func StartLossyProxy(t testing.TB, target string) *LossyProxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	t.Cleanup(func() { Must(t, listener.Close()) })
	p := &LossyProxy{Addr: listener.Addr().String()}
	p.Repoint(target)
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go p.forward(client, *p.target.Load())
		}
	}()
	return p
}

// Repoint sends new connections to another server, as a Kubernetes Service can.
func (p *LossyProxy) Repoint(target string) { p.target.Store(&target) }

// LoseNextReply closes the connection in place of the server's next reply.
func (p *LossyProxy) LoseNextReply() { p.lose.Store(true) }

func (p *LossyProxy) forward(client net.Conn, target string) {
	defer client.Close()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}
	server, err := dialer.Dial("tcp", target)
	if err != nil {
		return
	}
	go func() {
		defer server.Close()
		_, _ = io.Copy(server, client)
	}()
	reply := make([]byte, 64<<10)
	for {
		n, err := server.Read(reply)
		if err != nil || p.lose.Swap(false) {
			return
		}
		if _, err := client.Write(reply[:n]); err != nil {
			return
		}
	}
}
