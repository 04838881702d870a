package hitstats

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	statsdTimeout = 2 * time.Second
	// maxPacket fits a datagram on a common network.
	maxPacket = 1400
)

// PushStatsD sends what has changed at each interval, and once more when ctx
// is done. While it cannot connect, the changes wait.
func (s *Stats) PushStatsD(ctx context.Context, log *slog.Logger) {
	ticker := time.NewTicker(s.opts.FlushInterval)
	defer ticker.Stop()
	p := pusher{stats: s, sent: map[string]int64{}, sentTimes: map[int]int64{}}
	for failing, last := false, false; !last; {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			last = true
		}
		err := p.push()
		if err != nil && !failing {
			log.Warn("statsd is unreachable; set USE_STATSD=false if there is none", "error", err)
		}
		failing = err != nil
	}
}

type pusher struct {
	stats     *Stats
	sent      map[string]int64
	sentTimes map[int]int64
}

func (p *pusher) push() error {
	network := "tcp"
	if p.stats.opts.UDP {
		network = "udp"
	}
	conn, err := net.DialTimeout(network, p.stats.opts.StatsDAddr, statsdTimeout)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetWriteDeadline(time.Now().Add(statsdTimeout)); err != nil {
		return err
	}
	var packet []byte
	for _, line := range append(p.lines(), "") {
		if len(packet) > 0 && (line == "" || len(packet)+len(line) > maxPacket) {
			if _, err := conn.Write(packet); err != nil {
				return err
			}
			packet = packet[:0]
		}
		packet = append(packet, line...)
	}
	return nil
}

// lines returns the changes since it was last called.
func (p *pusher) lines() (lines []string) {
	// Plain statsd has no tags, so they go in the name, as gostats puts them.
	var inName string
	var tags []string
	for _, key := range slices.Sorted(maps.Keys(p.stats.opts.Tags)) {
		inName += ".__" + key + "=" + sanitise(p.stats.opts.Tags[key])
		tags = append(tags, key+":"+p.stats.opts.Tags[key])
	}
	atEnd := ""
	if p.stats.opts.DogStatsD && len(tags) > 0 {
		inName = ""
		atEnd = "|#" + strings.Join(tags, ",")
	}

	for stat, value := range p.stats.counters() {
		if change := value - p.sent[stat]; change > 0 {
			lines = append(lines, fmt.Sprintf("%s%s:%d|c%s\n", stat, inName, change, atEnd))
			p.sent[stat] = value
		}
	}
	for ms, calls := range p.stats.responseTimes() {
		// One line stands for all the calls of equal time, by its sample rate.
		if change := calls - p.sentTimes[ms]; change > 0 {
			rate := strconv.FormatFloat(1/(float64(change)+1e-6), 'f', -1, 64) // Receivers round 1/rate down.
			lines = append(lines, fmt.Sprintf("%s%s:%d|ms|@%s%s\n", timerStat, inName, ms, rate, atEnd))
			p.sentTimes[ms] = calls
		}
	}
	return lines
}
