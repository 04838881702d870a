package redisstore

import (
	"cmp"
	"encoding/base64"

	"github.com/cespare/xxhash/v2"

	"github.com/weir-limiter/weir/internal/core/algorithm"
	"github.com/weir-limiter/weir/pkg/engine"
)

// Charges that only the store itself makes. They follow engine's in decide.lua.
const (
	// chargeIfOvershot records denials that were answered from memory, unless
	// the counter has since been reset or has begun a new window.
	chargeIfOvershot = engine.ChargeNever + 1 + iota
	// chargeForget makes the counter fresh.
	chargeForget
)

// A purpose is what a charge is for. A fixed window keeps its count and its peak, and
// only what was spent may raise the peak. The numbers are also in builders.lua.
type purpose uint8

const (
	forRequest purpose = iota
	// forLease raises the count alone.
	forLease
	// forSpending tells what a lease was spent on. It raises the peak and the ledger alone.
	forSpending
	// forRequestIfRoom adds nothing to a full counter. A denial counted there would use up
	// what another process's lease gives back.
	forRequestIfRoom
)

// An op, short for operation, is a check as the script sees it: the counter
// to act on, and a spec that says what to do.
type op struct {
	key   engine.Key
	owner uint64 // a hash of the subject
	tag   uint8
	scope engine.Scope
	// account is held by value, so that ops compare by it. It is zero if there is none.
	account engine.Account
	spec
}

// A spec is an op less its counter: the limit, the cost and how to charge it.
// Many clients' ops have the same one, so a batch sends each distinct spec once.
type spec struct {
	limit   engine.Limit
	cost    int64
	charge  engine.Charge
	shadow  bool
	holder  int64
	purpose purpose
	// ceiling, if set, gives the counter room only up to that much of its capacity.
	ceiling int64
	// For an op that undoes or settles a charge: when that was made, and when it
	// ceases to count and must be left alone. Unix microseconds.
	at, expires int64
}

// isUnconditional reports whether o changes its counter whatever the verdict.
func (o op) isUnconditional() bool {
	return o.cost < 0 || o.cost > 0 && o.charge == engine.ChargeAlways
}

func (o op) hasAccount() bool { return o.account != engine.Account{} }

// isConditional reports whether o is charged only if the request is allowed.
func (o op) isConditional() bool {
	return o.cost > 0 && (o.charge == engine.ChargeIfRoom || o.charge == engine.ChargeIfAllowed)
}

// neverFits reports whether o denies its request whatever its counter holds.
func (o op) neverFits() bool { return !o.shadow && o.cost > maxCost(o.limit) }

// maxCost returns the largest cost that can ever have room under l. For a limit
// that gives turns, that is more than its Capacity.
func maxCost(l engine.Limit) int64 { return cmp.Or(l.Burst, l.Count) }

// sameKey groups ops so that a slot in motion can serve each group.
func sameKey(a, b op) bool { return a.key == b.key }

func appendOps(ops []op, checks []engine.Check) []op {
	for i := range checks {
		c := &checks[i]
		owner := xxhash.Sum64String(c.Subject)
		ops = append(ops, op{
			key:   c.Key(),
			owner: owner,
			tag:   uint8(owner % tagCount),
			scope: c.Scope,
			spec: spec{
				limit:  c.Limit,
				cost:   min(max(c.Cost, -engine.MaxCount), engine.MaxCount),
				charge: c.Charge,
				shadow: c.Shadow,
				holder: c.Holder,
			},
		})
		if c.Account != nil && c.Cost != 0 {
			ops[len(ops)-1].account = *c.Account
		}
		if countsOnlyDenials(c) {
			ops[len(ops)-1].purpose = forRequestIfRoom
		}
	}
	return ops
}

// countsOnlyDenials reports whether all that c could add to a full leased counter is
// a denied request, which changes no later answer. A larger cost may be an amount that is spent.
func countsOnlyDenials(c *engine.Check) bool {
	return lifeOf(c) > 0 && c.Charge == engine.ChargeAlways && c.Cost == 1 && !c.Shadow && c.Account == nil &&
		algorithm.Of(c.Limit.Algorithm).Aligned
}

// keyFormat follows the prefix in every key. Its number is the version of the
// key's layout, the digest, the tags and the stored values.
const keyFormat = "weir:1:"

// A script may only touch keys of one Cluster slot. Subjects are therefore
// spread over a few hash tags, not over all 16,384 slots, so that unrelated
// requests can still share a script.
const tagCount = 64

// tags[i] hashes to slotOf(i).
var tags = [tagCount]string{
	"cMO", "jwb", "cOo", "aL9", "aiM", "aJY", "akm", "aHy", "fQc", "dR5", "fSC", "fpW", "dua", "dVu", "dwA", "dTU",
	"bLl", "box", "bNL", "bmX", "axO", "bk8", "azo", "cy9", "nIy", "dC7", "fBA", "eQ6", "ddc", "dGw", "dfC", "dEW",
	"coK", "jUf", "b9B", "jWF", "aKI", "hqd", "aIi", "hsD", "fsg", "dp1", "fqG", "eb0", "dWe", "dtq", "dUE", "dvQ",
	"bnh", "jDd", "blH", "jFD", "aZK", "ipG", "aXk", "hbF", "fbe", "da3", "gpd", "es2", "dFg", "des", "dDG", "dgS",
}

// slotOf spaces the tags evenly, so that equal slot ranges get equal shares.
func slotOf(tag int) int { return tag*256 + 128 }

func appendKey(b []byte, prefix string, tag uint8, key engine.Key) []byte {
	b = append(b, prefix...)
	b = append(b, keyFormat+"{"...)
	b = append(b, tags[tag]...)
	b = append(b, '}')
	return base64.RawURLEncoding.AppendEncode(b, key[:])
}
