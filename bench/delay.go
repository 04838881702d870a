package main

import (
	"io"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// redisDelay is what a delayed connection adds to a round trip.
const redisDelay = time.Millisecond

// delay returns the address of a proxy for target that holds each request back. It suits
// a client that sends nothing more until it has its replies.
func (l *lab) delay(target string) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	l.Cleanup(func() { check(listener.Close()) })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go forwardLate(client, target)
		}
	}()
	return listener.Addr().String()
}

func forwardLate(client net.Conn, target string) {
	defer client.Close()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer server.Close()
	go func() { _, _ = io.Copy(client, server) }() // Either side's end closes both.
	request := make([]byte, 1<<20)
	for {
		n, err := client.Read(request)
		if err != nil {
			return
		}
		sleepUntil(time.Now().Add(redisDelay))
		if _, err := server.Write(request[:n]); err != nil {
			return
		}
	}
}

// sleepUntil sleeps in the kernel, because Go's timers can be a millisecond late.
func sleepUntil(due time.Time) {
	for time.Until(due) > 0 {
		wait := unix.NsecToTimeval(time.Until(due).Nanoseconds())
		_, _ = unix.Select(0, nil, nil, nil, &wait) // A signal only wakes it early.
	}
}
