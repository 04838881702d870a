// Package version tells which release of Weir is running.
package version

import (
	"runtime/debug"
)

// Number is the release, as x.y.z.
const Number = "0.2.0"

// String returns Number, and the commit if the build recorded one.
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				return Number + "+" + setting.Value[:min(len(setting.Value), 12)]
			}
		}
	}
	return Number
}
