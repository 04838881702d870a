package admin

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/weir-limiter/weir/internal/operator/billing"
)

func (s *Server) serveReport(w http.ResponseWriter, r *http.Request) {
	p := parametersOf(r)
	q := billing.Query{Rule: p.text("rule"), Period: p.text("period")}
	format := cmp.Or(p.text("format"), "json")
	domain, err := chooseDomain(s.Sites(), p.text("domain"))
	if format != "json" && format != "csv" {
		err = errors.New("format must be json or csv")
	}
	hasBegun := false
	if err = cmp.Or(p.done(), err); err == nil {
		now := domain.store.Overrides.Now()
		err = billing.Make(r.Context(), domain.Domain, domain.store, q, now, func(report billing.Report) error {
			hasBegun = true
			if format == "csv" {
				w.Header().Set("Content-Type", "text/csv; charset=utf-8")
				return report.WriteCSV(w)
			}
			w.Header().Set("Content-Type", "application/json")
			return report.WriteJSON(w)
		})
	}
	switch {
	case err == nil:
	case !hasBegun:
		answer(w, billing.Heading{}, err)
	default:
		// The status has gone out, so only a broken connection tells the caller that rows are missing.
		s.Log.Warn("a usage report was cut short", "error", err)
		panic(http.ErrAbortHandler)
	}
}
