package kongimport

import (
	"cmp"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
	"github.com/weir-limiter/weir/internal/operator/kongfile"
	"github.com/weir-limiter/weir/pkg/engine"
)

// A limitBy is whom an entry counts.
type limitBy string

const (
	byConsumer   limitBy = "consumer"
	byCredential limitBy = "credential"
	byIP         limitBy = "ip"
	byService    limitBy = "service"
	byHeader     limitBy = "header"
	byPath       limitBy = "path"
)

// A store is where an entry counts, which Kong calls its policy.
type store string

const (
	inMemory   store = "local"
	inDatabase store = "cluster"
	inRedis    store = "redis"
)

const usualMessage = "API rate limit exceeded"

var (
	periods       = []string{"second", "minute", "hour", "day", "month", "year"}
	otherSettings = []string{
		"limit_by", "header_name", "path", "policy", "fault_tolerant", "hide_client_headers",
		"error_code", "error_message", "sync_rate", "redis",
	}
)

// An entry is one of the bundled plugin, with Kong's defaults filled in.
type entry struct {
	*kongfile.Entry
	// counts are by period.
	counts       map[string]int64
	limitBy      limitBy
	header, path string

	store        store
	isTolerant   bool
	hidesHeaders bool
	status       int
	message      string

	// ruleNames are those of its rules: one, and another for a path.
	ruleNames []string
}

func (im *importer) readEntry(from *kongfile.Entry) *entry {
	mark := from.Mark()
	get := from.Config.Get
	e := &entry{
		Entry:  from,
		counts: map[string]int64{},
		limitBy: yamlfile.Choose(from.Source, get("limit_by"), "limit_by", byConsumer,
			byConsumer, byCredential, byIP, byService, byHeader, byPath),
		header:       from.OptionalText(get("header_name"), "header_name"),
		path:         from.OptionalText(get("path"), "path"),
		store:        yamlfile.Choose(from.Source, get("policy"), "policy", inMemory, inMemory, inDatabase, inRedis),
		isTolerant:   get("fault_tolerant") == nil || from.Boolean(get("fault_tolerant"), "fault_tolerant"),
		hidesHeaders: from.Boolean(get("hide_client_headers"), "hide_client_headers"),
		status:       im.readStatus(from, get("error_code")),
		message:      cmp.Or(from.OptionalText(get("error_message"), "error_message"), usualMessage),
	}
	for _, period := range periods {
		if n := get(period); n != nil {
			e.counts[period] = im.readCount(from, n, period)
		}
	}
	for _, key := range []string{"header_name", "path", "error_message"} {
		refuseTemplate(from, get(key), key)
	}
	im.noteUnread(e)
	switch {
	case !mark.Clean():
	case len(e.counts) == 0:
		e.Errorf(e.Node, "the entry has no limit; expected one of %s", strings.Join(periods, ", "))
	case e.limitBy == byHeader && e.header == "":
		e.Errorf(e.Node, "limit_by is header, but there is no header_name")
	case e.limitBy == byPath && !strings.HasPrefix(e.path, "/"):
		e.Errorf(e.Node, "limit_by is path, but there is no path that starts with /")
	}
	return e
}

func refuseTemplate(e *kongfile.Entry, n *yaml.Node, what string) (isTemplate bool) {
	if kongfile.IsTemplate(n) {
		e.Errorf(n, "%s is a template; fill it in first, with deck file render --populate-env-vars", what)
	}
	return kongfile.IsTemplate(n)
}

// readCount takes a fraction, as Kong does, for the next whole number.
func (im *importer) readCount(e *kongfile.Entry, n *yaml.Node, period string) int64 {
	count, err := strconv.ParseFloat(n.Value, 64)
	switch {
	case refuseTemplate(e, n, period):
	case err != nil || !(count > 0):
		e.Mismatch(n, period, "a number above 0")
	case count > engine.MaxCount:
		im.notef(e.PlaceOf(n), "%s is lowered to %d, the largest limit", period, int64(engine.MaxCount))
	case count != math.Ceil(count):
		im.notef(e.PlaceOf(n), "%s is rounded up, which admits as many; its headers lose the fraction", period)
	}
	return int64(math.Ceil(min(count, engine.MaxCount)))
}

func (im *importer) readStatus(e *kongfile.Entry, n *yaml.Node) int {
	if n == nil || refuseTemplate(e, n, "error_code") {
		return http.StatusTooManyRequests
	}
	status := int(e.Number(n, "error_code", 100, 599))
	if status < http.StatusBadRequest {
		im.notef(e.PlaceOf(n), "error_code %d becomes 429, since a denial's status is 400 or more", status)
		return http.StatusTooManyRequests
	}
	return status
}

// noteUnread lists the settings that have no part in the policy.
func (im *importer) noteUnread(e *entry) {
	known := slices.Concat(periods, otherSettings)
	for _, f := range e.Config {
		if key := f.Key.Value; !slices.Contains(known, key) && !strings.HasPrefix(key, "redis_") {
			im.notef(e.PlaceOf(f.Key), "the setting %s is not carried over; %s",
				yamlfile.QuoteChoice(key, known), yamlfile.ExpectedOneOf(key, known))
		}
	}
	if n := e.Config.Get("sync_rate"); n != nil && !strings.HasPrefix(n.Value, "-1") {
		im.notef(e.PlaceOf(n), "sync_rate is not carried over, so every request is counted in Redis, exactly; "+
			"for fewer trips, add lease: 1s to the policy")
	}
	for _, key := range []string{"ordering", "condition"} {
		if n := e.Fields.Get(key); n != nil {
			im.notef(e.PlaceOf(n), "%s is not carried over", key)
		}
	}
}

func (e *entry) hasPeriodOf(other *entry) bool {
	isInBoth := func(period string) bool { return e.counts[period] > 0 && other.counts[period] > 0 }
	return slices.ContainsFunc(periods, isInBoth)
}
