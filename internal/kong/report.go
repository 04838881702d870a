package kong

import (
	"context"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/Kong/go-pdk"
	protocol "github.com/Kong/go-pdk/server/kong_plugin_protocol"
	"github.com/tidwall/gjson"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/weir-limiter/weir/internal/config/rules"
	"github.com/weir-limiter/weir/internal/core/limiter"
	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

// The log phase runs in a timer, where most of the request is out of reach. So a
// request that is to be reported leaves its attributes in kong.ctx.shared, as a ticket.
// One that Weir denied has none.

const (
	ticketKey = "weir_report"
	setShared = "kong.ctx.shared.set"
	// statusClientHungUp is what nginx logs for a request that had no response.
	statusClientHungUp = 499
)

var (
	readStatus = read{method: "kong.response.get_status"}
	readLog    = read{method: "kong.log.serialize"}
)

// A meter is where the amounts under a name come from.
type meter struct {
	name string
	getter
}

// parseMeter reads a value of the config's meters.
func parseMeter(source string) (getter, error) {
	switch kind, argument, _ := strings.Cut(source, ":"); {
	case source == "response_bytes":
		size := func(reply []byte) string { return gjson.Get(firstText(reply), "response.size").Raw }
		return getterOf(readLog, size), nil
	case argument == "":
	case kind == "header":
		return textOf(read{"kong.response.get_header", argument}), nil
	case kind == "shared":
		return getterOf(readShared(argument), scalarText), nil
	}
	return getter{}, fmt.Errorf("%q is not header:NAME, shared:KEY or response_bytes", source)
}

// bindReports sets up those of the entry's meters that the policy has, and finds the
// rules that will get no report.
func (b *binding) bindReports() error {
	for _, name := range slices.Sorted(maps.Keys(b.wiring.Meters)) {
		g, err := parseMeter(b.wiring.Meters[name])
		if err != nil {
			return fmt.Errorf("meters.%s: %w", name, err)
		}
		if slices.ContainsFunc(b.domain.Rules, func(r *rules.Rule) bool { return r.Meter == name }) {
			b.meters = append(b.meters, meter{name, g})
		}
	}
	for _, rule := range b.domain.Rules {
		details := rules.DetailsOf(rule)
		var message string
		switch {
		case rule.Meter != "" && b.wiring.Meters[rule.Meter] == "":
			message = fmt.Sprintf("Kong does not charge the meter of rule %q; "+
				"say where its amounts come from under the entry's meters", rule.Name)
		case (rule.Meter != "" || details.NeedsStatus()) && !b.wiring.Reports:
			message = fmt.Sprintf("rule %q limits nothing in Kong without reports; "+
				"add -reports to the plugin's query command, and reports: true to its entry", rule.Name)
		default:
			continue
		}
		b.unreported = append(b.unreported,
			descriptors.Problem{File: details.Place.File, Line: details.Place.Line, Message: message})
	}
	return nil
}

func (b *binding) awaitsReport(a *limiter.Answer) bool {
	isMetered := func(m descriptors.Match) bool { return b.wiring.Meters[m.Rule.Meter] != "" }
	return b.wiring.Reports && (a.AwaitsStatus() || len(b.meters) > 0 && slices.ContainsFunc(a.Matches, isMetered))
}

// leaveTicket escapes the attributes, since Kong takes only UTF-8.
func leaveTicket(kong *pdk.PDK, call *descriptors.Call) {
	attributes := url.Values{rules.AttrAdmitted: {"due"}}
	for _, d := range call.Descriptors {
		for _, e := range d.Entries {
			attributes.Add(e.Key, e.Value)
		}
	}
	ticket := &protocol.KV{K: ticketKey, V: structpb.NewStringValue(attributes.Encode())}
	_ = kong.Ctx.Ask(setShared, ticket, nil) // It fails only if Kong has hung up.
}

// Log reports the end of a request that left a ticket.
func (h *Handler) Log(kong *pdk.PDK) { h.log(askInTurn(kong.Request.PdkBridge)) }

func (h *Handler) log(ask asker) {
	defer func() {
		if cause := recover(); cause != nil {
			h.plugin.limiter.ReportPanic(cause)
		}
	}()
	b := h.bound()
	if b == nil || !b.wiring.Reports {
		return
	}
	d := decisions.Get().(*decision)
	defer decisions.Put(d)
	if call := b.describeEnd(&d.inquiry, ask); call != nil && d.inquiry.err == nil {
		rules.SetOverrides(call, h.store.Overrides.Current())
		// Nobody is left to tell of a failure, and the limiter has counted it.
		_ = h.plugin.limiter.Decide(context.Background(), b.config, h.store.Counters, call, &d.answer)
	}
}

// describeEnd returns nil if the request left no ticket.
func (b *binding) describeEnd(q *inquiry, ask asker) *descriptors.Call {
	ticket := readShared(ticketKey)
	q.begin(ask, []read{ticket})
	attributes, _ := url.ParseQuery(scalarText(q.reply(ticket))) // It is our own.
	if len(attributes) == 0 {
		return nil
	}
	status, _ := protowire.ConsumeVarint(findField(q.reply(readStatus), 1, protowire.VarintType))
	if status == statusClientHungUp {
		status = 0
	}
	entries := []descriptors.Entry{{Key: rules.AttrStatus, Value: strconv.FormatUint(status, 10)}}
	for name, values := range attributes {
		for _, value := range values {
			entries = append(entries, descriptors.Entry{Key: name, Value: value})
		}
	}
	call := &descriptors.Call{Domain: b.domain.Name}
	for some := range slices.Chunk(entries, descriptors.MaxEntries) {
		call.Descriptors = append(call.Descriptors, descriptors.Descriptor{Entries: some})
	}
	for _, m := range b.meters {
		if amount, err := strconv.ParseFloat(strings.TrimSpace(m.value(q)), 64); err == nil && amount >= 1 {
			call.Descriptors = append(call.Descriptors, descriptors.Descriptor{
				Entries: []descriptors.Entry{{Key: rules.AttrMeter, Value: m.name}},
				Hits:    uint64(min(amount, engine.MaxCount)),
				HasHits: true,
			})
		}
	}
	return call
}
