package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// fleetLimit is that of the descriptor "fleet" in config/descriptors.yaml.
const fleetLimit = 30_000

// A fleet is three servers that share a Redis.
type fleet struct {
	name, domain string
	addrs        []string
}

// fleets is the -fleet flag.
type fleets []fleet

func (f *fleets) String() string { return "" }

func (f *fleets) Set(text string) error {
	parts := strings.Split(text, ",")
	if len(parts) != 4 {
		return errors.New("expected NAME,ADDRESS,ADDRESS,ADDRESS")
	}
	*f = append(*f, fleet{name: parts[0], domain: fixedDomain, addrs: parts[1:]})
	return nil
}

func (l *lab) fleet(lease string) (addrs []string) {
	r := testenv.StartRedis(l)
	for range 3 {
		addrs = append(addrs, l.weirWithLease(lease, r.URL(), r).addr)
	}
	return addrs
}

// admitted counts what fleets let one client have, when it asks for several times its limit.
func admitted(l *lab) {
	testenv.AvoidMidnight()
	leased := l.fleet(benchLease)
	all := append(slices.Clone(otherFleets),
		fleet{"Weir, exact", fixedDomain, l.fleet("0")},
		fleet{"Weir, lease", fixedDomain, leased},
		fleet{"Weir, lease, sliding window", slidingDomain, leased})
	lines := [][]string{{"fleet", "in the flood", "in the end"}}
	for _, f := range all {
		var atOnce, inTheEnd []int
		for range *rounds {
			first, total := f.flood()
			atOnce, inTheEnd = append(atOnce, first), append(inTheEnd, total)
		}
		span := func(counts []int) string { return fmt.Sprint(slices.Min(counts), " to ", slices.Max(counts)) }
		lines = append(lines, []string{f.name, span(atOnce), span(inTheEnd)})
	}
	printTable(fmt.Sprint("Admitted by three servers, against a limit of ", fleetLimit), lines)
}

// flood has the second server fall silent while there is room, and so with a lease. Once
// that is over, the third is asked for whatever is left.
func (f fleet) flood() (atOnce, inTheEnd int) {
	client := fmt.Sprint("fleet=", time.Now().UnixNano())
	send := func(server, calls, streams int) (tally, error) {
		return load{
			domain: f.domain, shape: client, clients: 1,
			conns: 1, streams: streams, calls: calls, duration: time.Minute,
		}.run(f.addrs[server])
	}
	var tallies [3]tally
	var errs [3]error
	var running sync.WaitGroup
	for server, share := range [3]struct{ calls, streams int }{{60_000, 64}, {3_000, 32}, {15_000, 8}} {
		running.Go(func() { tallies[server], errs[server] = send(server, share.calls, share.streams) })
	}
	running.Wait()
	check(errors.Join(errs[:]...))
	time.Sleep(2500 * time.Millisecond)
	last := must(send(2, fleetLimit/5, 8))
	for _, t := range append(tallies[:], last) {
		if t.failed > 0 {
			check(fmt.Errorf("%s: %d calls failed", f.name, t.failed))
		}
		inTheEnd += t.allowed
	}
	return inTheEnd - last.allowed, inTheEnd
}
