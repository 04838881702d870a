package redisstore

import (
	"context"
	"errors"
	"time"
)

const (
	// firstProbeDelay is short because one dropped connection is the most
	// common failure.
	firstProbeDelay = 10 * time.Millisecond
	probeInterval   = 250 * time.Millisecond
	// idleProbeInterval keeps an unused connection open, and its status true.
	idleProbeInterval = 3 * time.Second
)

// connect probes Redis until it works, and reports false if the shard was
// retired first. Each probe starts from a new client, so that names,
// credentials and Sentinel's choice are all looked up again.
func (sh *shard) connect() bool {
	defer sh.markContacted()
	for {
		sh.disconnect()
		sh.store.routes.discover(sh)
		if !sh.pause(0) {
			return false
		}
		sh.client = sh.store.endpoint.newClient(sh.addr)
		sh.encoder.cannotAppend = false
		err := sh.probe(everyTag)
		if err == nil {
			sh.setUp()
			return true
		}
		if observe := sh.store.opts.OnRoundTrip; observe != nil {
			observe(0, 0, err)
		}
		sh.setDown(sh.explainConnecting(err))
		sh.markContacted()
		if !sh.pause(probeInterval) {
			return false
		}
	}
}

func (sh *shard) disconnect() {
	if sh.client != nil {
		_ = sh.client.Close() // Nothing is in flight.
		sh.client = nil
	}
}

// pause waits for d, and reports false if the shard is retired.
func (sh *shard) pause(d time.Duration) bool {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-sh.retired:
		}
	}
	return !isClosed(sh.retired)
}

func isClosed(c chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func (sh *shard) setUp() {
	sh.mu.Lock()
	wasDown := sh.down != nil
	sh.down = nil
	sh.mu.Unlock()
	if wasDown {
		sh.store.opts.Logger.Warn("Redis is back; on_store_failure no longer applies", "redis", sh.addr)
	} else {
		sh.store.opts.Logger.Info("connected to Redis", "redis", sh.addr)
	}
}

// setDown fails the calls that are queued, and those to come until setUp.
func (sh *shard) setDown(cause error) {
	err := unavailable(cause)
	sh.mu.Lock()
	before := sh.down
	sh.down = err
	sh.mu.Unlock()
	switch log := sh.store.opts.Logger; {
	case before == nil:
		log.Error("Redis is down; on_store_failure applies", "redis", sh.addr, "error", cause)
	case needsOperator(err) && !needsOperator(before):
		log.Error("Redis answers, but still cannot be used", "redis", sh.addr, "error", cause)
	}
	for _, c := range sh.takeAll() {
		if !sh.reroute(c) {
			c.finish(err)
		}
	}
}

func (sh *shard) markContacted() {
	if !isClosed(sh.contacted) {
		close(sh.contacted)
	}
}

func (sh *shard) awaitContact(ctx context.Context) {
	select {
	case <-sh.contacted:
	case <-ctx.Done():
	}
}

func (sh *shard) status() ShardStatus {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	status := ShardStatus{Addr: sh.addr, Err: sh.down, EvictionPolicy: sh.evictionPolicy}
	if status.Err == nil && !isClosed(sh.contacted) {
		status.Err = unavailable(errors.New("still connecting"))
	}
	return status
}
