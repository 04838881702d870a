package redisstore

import (
	"encoding/hex"
	"flag"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

var record = flag.String("record", "", "fill in the counters of this new `release` under testdata")

// A storedCase is what a release left in Redis after a request was made three
// times, and how it then answered a fourth.
type storedCase struct {
	Domain string `yaml:"domain"`
	// Request is descriptors split by ";", and their key=value entries by spaces.
	// The entries @hits=N and @limit=N/WINDOW stand for a cost and an override.
	Request string `yaml:"request"`
	// Stored maps each key to its value, in hexadecimal.
	Stored map[string]string `yaml:"stored"`
	Next   []string          `yaml:"next"`
}

// The pauses cross a minute, and leave fractions of tokens.
var pausesBeforeStoring = []time.Duration{123456 * time.Microsecond, 40 * time.Second, 31 * time.Second}

const nextRequestAfter = 80 * time.Second

func TestFormat1CountersOfEachRelease(t *testing.T) {
	releases, err := filepath.Glob(filepath.Join("testdata", "*", "counters.yaml"))
	if err != nil || len(releases) == 0 {
		t.Fatalf("found no release's counters: %v", err)
	}
	redis := testenv.StartRedis(t)
	for _, path := range releases {
		dir := filepath.Dir(path)
		config, err := descriptors.Load(filepath.Join(dir, "config.yaml"), descriptors.Options{})
		testenv.Must(t, err)
		var cases []storedCase
		testenv.Must(t, yaml.Unmarshal([]byte(testenv.ReadFile(t, path)), &cases))

		recording := filepath.Base(dir) == *record
		for i := range cases {
			c := &cases[i]
			var plan descriptors.Plan
			testenv.Must(t, config.Plan(c.call(t), &plan))
			stored := storedBy(t, redis, &plan)
			if recording {
				c.Stored = stored
				c.Next = answerFrom(t, redis, stored, &plan)
			}
			testenv.Equal(t, c.Request+": has counters", len(c.Stored) > 0, true)
			testenv.Equal(t, c.Request+": written", fmt.Sprint(stored), fmt.Sprint(c.Stored))
			testenv.Equal(t, c.Request+": read", fmt.Sprint(answerFrom(t, redis, c.Stored, &plan)), fmt.Sprint(c.Next))
		}
		if recording {
			text, err := yaml.Marshal(cases)
			testenv.Must(t, err)
			testenv.WriteFile(t, dir, "counters.yaml", string(text))
		}
	}
}

func TestFormat1Tags(t *testing.T) {
	want := testenv.ReadFile(t, filepath.Join("testdata", "0.1.0", "tags.txt"))
	testenv.Equal(t, "tags", fmt.Sprint(tags), fmt.Sprint(strings.Fields(want)))
}

func (c *storedCase) call(t *testing.T) *descriptors.Call {
	call := &descriptors.Call{Domain: c.Domain}
	for entries := range strings.SplitSeq(c.Request, ";") {
		var d descriptors.Descriptor
		for entry := range strings.FieldsSeq(entries) {
			switch key, value, _ := strings.Cut(entry, "="); key {
			case "@hits":
				d.Hits = parseNumber(t, value)
				d.HasHits = true
			case "@limit":
				count, length, _ := strings.Cut(value, "/")
				window, err := time.ParseDuration(length)
				testenv.Must(t, err)
				d.Override = &descriptors.Override{Count: uint32(parseNumber(t, count)), Window: window}
			default:
				d.Entries = append(d.Entries, descriptors.Entry{Key: key, Value: value})
			}
		}
		call.Descriptors = append(call.Descriptors, d)
	}
	return call
}

func parseNumber(t *testing.T, text string) uint64 {
	number, err := strconv.ParseUint(text, 10, 32)
	testenv.Must(t, err)
	return number
}

// storedBy returns what an empty Redis holds after a plan was decided three times.
func storedBy(t *testing.T, redis *testenv.Redis, plan *descriptors.Plan) map[string]string {
	redis.Do(t, "flushall")
	clock := testenv.NewClock()
	s := open(t, redis.URL(), Options{now: clock.Now})
	defer s.Close()
	for _, pause := range pausesBeforeStoring {
		clock.Advance(pause)
		decide(t, s, plan.Checks...)
	}
	stored := map[string]string{}
	for _, key := range redis.Keys(t) {
		stored[key] = hex.EncodeToString([]byte(redis.Do(t, "get", key)))
	}
	return stored
}

// answerFrom decides a plan on a Redis that holds only what is given.
func answerFrom(t *testing.T, redis *testenv.Redis, stored map[string]string, plan *descriptors.Plan) []string {
	redis.Do(t, "flushall")
	for key, text := range stored {
		value, err := hex.DecodeString(text)
		testenv.Must(t, err)
		redis.Do(t, "set", key, string(value), "ex", "3600")
	}
	clock := testenv.NewClock()
	clock.Advance(nextRequestAfter)
	s := open(t, redis.URL(), Options{now: clock.Now})
	defer s.Close()
	var answers []string
	for _, r := range decide(t, s, plan.Checks...).Results {
		answers = append(answers,
			fmt.Sprintf("room %t, used %d of %d, full in %v", r.Allowed, r.Used, r.Limit, r.Reset))
	}
	return answers
}
