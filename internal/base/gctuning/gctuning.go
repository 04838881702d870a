// Package gctuning makes the collector run less often in a process that keeps
// little and allocates fast.
package gctuning

import (
	"os"
	"runtime/debug"
)

// floor is never touched, so it takes no memory itself. The collector counts it
// as live, and so lets more garbage build up between cycles.
var floor []byte

// Together these allow 32 MB of garbage, plus half of what is really live.
const (
	floorBytes = 64 << 20
	gcPercent  = 50
)

// SetFloor does nothing if the operator has tuned the collector. It affects the
// whole process, so only main calls it.
func SetFloor() {
	if floor == nil && os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		floor = make([]byte, floorBytes)
		debug.SetGCPercent(gcPercent)
	}
}
