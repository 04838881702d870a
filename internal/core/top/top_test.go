package top

import (
	"fmt"
	"testing"
	"time"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func TestSketchFindsHeavyClientsInBoundedMemory(t *testing.T) {
	const size, total = 100, 100_000
	s := NewSketch(size)
	for i := range total {
		subject := fmt.Sprint("once", i)
		if i%10 == 0 {
			subject = "heavy\x1b[2J"
		}
		s.Add("api", "plan", subject)
		if len(s.counts) > size {
			t.Fatalf("holds %d clients", len(s.counts))
		}
	}
	if got := Top(1, s)[0]; got.Client.Client != `"heavy\x1b[2J"` || got.Denied > total/10 ||
		got.Denied < total/10-total/size {
		t.Errorf("got %+v", got)
	}
}

func TestRecentForgets(t *testing.T) {
	var r Recent
	start := testenv.NewClock().Now()
	r.Add(start, "api", "plan", "early")
	r.Add(start.Add(6*time.Minute), "api", "plan", "late")
	testenv.Equal(t, "clients after 9 minutes", len(r.Top(start.Add(9*time.Minute), 5)), 2)
	testenv.Equal(t, "clients after 11 minutes", len(r.Top(start.Add(11*time.Minute), 5)), 1)
	testenv.Equal(t, "clients after an hour", len(r.Top(start.Add(time.Hour), 5)), 0)
}
