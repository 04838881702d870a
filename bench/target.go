package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A target is a running RLS server.
type target struct {
	name, addr string
	pid        int
	redisPIDs  []int
	// These are set for Weir only.
	metricsURL, adminAddr string
}

// peers is the -peer flag.
type peers []*target

func (p *peers) String() string { return "" }

func (p *peers) Set(text string) error {
	parts := strings.Split(text, ",")
	if len(parts) < 3 {
		return errors.New("expected NAME,ADDRESS,PID,REDIS_PID")
	}
	var pids []int
	for _, part := range parts[2:] {
		pid, err := strconv.Atoi(part)
		if err != nil {
			return fmt.Errorf("%q is not a process id", part)
		}
		pids = append(pids, pid)
	}
	*p = append(*p, &target{name: parts[0], addr: parts[1], pid: pids[0], redisPIDs: pids[1:]})
	return requireLoopback(parts[1])
}

// cpuTime returns the user and system time of processes, from Linux's /proc.
func cpuTime(pids ...int) time.Duration {
	const tick = 10 * time.Millisecond
	var total time.Duration
	for _, pid := range pids {
		stat := must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)))
		afterName := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
		for _, ticks := range afterName[11:13] {
			total += time.Duration(must(strconv.Atoi(ticks))) * tick
		}
	}
	return total
}

// peakMegabytes returns the most memory that the server has had resident.
func (t *target) peakMegabytes() float64 {
	return peakMegabytesIn(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", t.pid))))
}

func peakMegabytesIn(status []byte) float64 {
	return sumOf(`VmHWM:\s+(\d+) kB`, string(status)) * 1024 / 1e6
}

// metric returns the sum of a metric's series, or zero if t is not Weir.
func (t *target) metric(name string) float64 {
	if t.metricsURL == "" {
		return 0
	}
	response, err := http.Get(t.metricsURL)
	check(err)
	defer response.Body.Close()
	return sumOf(`(?m)^`+name+`(?:\{.*\})? (\S+)$`, string(must(io.ReadAll(response.Body))))
}

// sumOf adds up the numbers that a pattern's group matches.
func sumOf(pattern, text string) (sum float64) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		sum += must(strconv.ParseFloat(match[1], 64))
	}
	return sum
}

// A sample is one run. Times are in microseconds, and CPU is for one call.
type sample struct {
	perSecond, p50, p99       float64
	cpu, redisCPU             float64
	reachedRedis, perExchange float64 // the share of calls, and calls in a round trip
	waited                    float64 // the share of calls that waited for Redis
}

// measure runs a load, and refuses a run whose answers were not the exact ones.
func (t *target) measure(l load, mayDeny bool) sample {
	const sent, exchanges = "weir_redis_batch_size_sum", "weir_redis_batch_size_count"
	const leased = "weir_leased_requests_total"
	sentBefore, exchangesBefore, leasedBefore := t.metric(sent), t.metric(exchanges), t.metric(leased)
	server, redis := cpuTime(t.pid), cpuTime(t.redisPIDs...)
	result := must(l.run(t.addr))
	server = cpuTime(t.pid) - server
	redis = cpuTime(t.redisPIDs...) - redis
	if degraded := t.metric("weir_degraded_total"); result.failed > 0 || result.denied > 0 && !mayDeny || degraded > 0 {
		check(fmt.Errorf("%s on %q: %d calls failed, %d were denied and %v were degraded", t.name, l.shape,
			result.failed, result.denied, degraded))
	}
	calls := float64(result.calls())
	micros := func(d time.Duration) float64 { return d.Seconds() * 1e6 }
	reached := t.metric(sent) - sentBefore
	var waited float64
	if t.metricsURL != "" && len(t.redisPIDs) > 0 {
		waited = 1 - (t.metric(leased)-leasedBefore)/calls
	}
	return sample{
		waited:       waited,
		perSecond:    calls / result.elapsed.Seconds(),
		p50:          micros(result.percentile(50)),
		p99:          micros(result.percentile(99)),
		cpu:          micros(server+redis) / calls,
		redisCPU:     micros(redis) / calls,
		reachedRedis: reached / calls,
		perExchange:  reached / max(1, t.metric(exchanges)-exchangesBefore),
	}
}
