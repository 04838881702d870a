package billing

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/engine"
)

const policy = `{domain: api, rules: [{name: other, limits: 1k/s}, {name: plan, id: p, tiers: {
	anonymous: [{quota: 2/month, timezone: Asia/Tokyo, report: true, overage: allow}, {quota: 9/day, report: true}],
	west: {quota: 9/month, timezone: America/Los_Angeles, report: true}}}]}`

func write(r *limitertest.Rig, store Ledgers, q Query, as func(Report, io.Writer) error) (string, error) {
	var out strings.Builder
	err := Make(context.Background(), r.Config.Domain("api"), store, q, r.Now(), func(report Report) error {
		return as(report, &out)
	})
	return out.String(), err
}

func TestWhichReportAQueryGets(t *testing.T) {
	r := limitertest.New(t, policy)
	r.Ask(1, "user=a")
	r.Set(time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC)) // It is still February in the west.
	ask := func(q Query) string {
		text, err := write(r, r.Store.(Ledgers), q, Report.WriteJSON)
		return fmt.Sprint(text, err)
	}
	for q, want := range map[Query]string{
		{}:                                `"rule":"plan","period":"2026-03","ended":false,"clients":[` + "\n]}",
		{Period: "previous"}:              `"period":"2026-02","ended":false`,
		{Rule: "p", Period: "2026-01"}:    `"ended":true,"clients":[` + "\n" + `{"client":"user=a"`,
		{Period: "2026-01-01"}:            `"used":1,"limit":9`,
		{Period: "2025-12"}:               `"ended":true`,
		{Period: "2025-11"}:               "no longer kept",
		{Period: "2026-04"}:               "has not begun",
		{Period: "2026-w02"}:              "no reported quota by the week; expected a period such as 2026-03",
		{Period: "2026-01-01T12"}:         "no reported quota by the hour",
		{Period: "2026-W54"}:              "expected previous, or one such as",
		{Period: "november"}:              "expected previous, or one such as",
		{Rule: "other"}:                   `no rule "other" has a quota with report: true; expected one of plan`,
		{Rule: "plna", Period: "2026-01"}: `did you mean "plan"?`,
	} {
		testenv.Contains(t, ask(q), want)
	}
	r.Load("{domain: api, rules: [{name: other, limits: 1/s}]}")
	testenv.Contains(t, ask(Query{Rule: "p", Period: "2026-01"}), `"client":"user=a"`)
	testenv.Contains(t, ask(Query{}), "no quota keeps reports")
}

func TestNamesStayText(t *testing.T) {
	r := limitertest.New(t, policy)
	r.Ask(3, `user=cn=a,"b"`)
	r.Ask(1, "user=\x1b[2J")
	text, err := write(r, r.Store.(Ledgers), Query{}, Report.WriteCSV)
	testenv.Must(t, err)
	testenv.Equal(t, "CSV", text, `client,used,limit,overage
"""user=\x1b[2J""",1,2,0
"user=cn\=a\,""b""",3,2,1
`)
	text, err = write(r, r.Store.(Ledgers), Query{}, Report.WriteJSON)
	testenv.Must(t, err)
	var parsed struct{ Clients []Row }
	testenv.Must(t, json.Unmarshal([]byte(text), &parsed))
	testenv.Equal(t, "the name as it was sent", parsed.Clients[1].Attributes["user"], `cn=a,"b"`)
}

// failingLedgers have so many totals, and then an error.
type failingLedgers int

func (n failingLedgers) Totals(context.Context, string, string) iter.Seq2[engine.Total, error] {
	return func(yield func(engine.Total, error) bool) {
		for i := range int(n) {
			if !yield(engine.Total{Client: fmt.Sprint("user=", i), Used: 1}, nil) {
				return
			}
		}
		yield(engine.Total{}, errors.New("gone"))
	}
}

func TestAReportThatFailsIsNeverTakenForWhole(t *testing.T) {
	r := limitertest.New(t, policy)
	text, err := write(r, failingLedgers(maxSorted), Query{}, Report.WriteCSV)
	testenv.Equal(t, "a short one", fmt.Sprint(text, err), "gone")

	text, err = write(r, failingLedgers(maxSorted+1000), Query{}, Report.WriteJSON)
	testenv.Equal(t, "a long one", fmt.Sprint(err, json.Valid([]byte(text))), "gone false")
	report, err := ReadJSON(strings.NewReader(text))
	testenv.Must(t, err)
	testenv.Equal(t, "passing it on", report.WriteCSV(io.Discard), errCutShort)
}
