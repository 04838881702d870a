package limits

import (
	"errors"
	"regexp"
	"time"

	"github.com/weir-limiter/weir/internal/config/yamlfile"
)

// maxLease bounds how long one process can keep units from the others.
const maxLease = time.Minute

var (
	noLease  = regexp.MustCompile(`^0+(\.0+)?(m?s)?$`)
	errLease = errors.New("a time from 1ms to 1m, such as 1s, or 0 for exact counting")
)

// IdleLease is the warning for a lease that none of a rule's limits can have.
const IdleLease = "lease does nothing here; it is for a quota, fixed_window or sliding_window of 144 or more, " +
	"or a token_bucket with a burst of 90 or more"

// ParseLease reads how long a lease lasts. An error completes the sentence "expected ...".
func ParseLease(text string) (time.Duration, error) {
	if noLease.MatchString(text) {
		return 0, nil
	}
	unit, err := ParsePeriod(text)
	if err != nil || unit.Length > maxLease {
		return 0, errLease
	}
	return unit.Length, nil
}

// Lease reads the key of that name.
func Lease(s yamlfile.Source, f yamlfile.Fields, otherwise time.Duration) time.Duration {
	n := f.Get("lease")
	if n == nil {
		return otherwise
	}
	lease, err := ParseLease(n.Value)
	if err != nil {
		s.Mismatch(n, "lease", err.Error())
	}
	return lease
}
