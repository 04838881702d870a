package kong

import (
	"log/slog"
	"reflect"
	"strings"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

// A Fit is how an entry would serve its policy.
type Fit struct {
	Domain *descriptors.Domain
	// Attributes are all that it reads, and Absent those that have no source.
	Attributes, Absent []string
	// Unreported has a problem for each rule that will not get the reports that it needs.
	Unreported descriptors.Problems
}

// Check returns an error if the plugin could not use config with wiring.
func Check(wiring Wiring, config *descriptors.Config) (Fit, error) {
	b, err := bind(wiring, config, nil, slog.New(slog.DiscardHandler))
	if err != nil {
		return Fit{}, err
	}
	fit := Fit{Domain: b.domain, Absent: b.absent, Unreported: b.unreported}
	for _, attributes := range b.descriptors {
		for _, a := range attributes {
			fit.Attributes = append(fit.Attributes, a.name)
		}
	}
	return fit, nil
}

// CheckSource returns an error for a value that attributes cannot have.
func CheckSource(source string) error {
	_, err := parseGetter(source)
	return err
}

// CheckMeter is CheckSource for meters.
func CheckMeter(source string) error {
	_, err := parseMeter(source)
	return err
}

// SettingKeys lists the keys of an entry's config.
func SettingKeys() (keys []string) {
	for _, field := range reflect.VisibleFields(reflect.TypeFor[Config]()) {
		// Kong's own additions start with a sign.
		if key := field.Tag.Get("json"); key != "" && !strings.ContainsAny(key[:1], "_$") {
			keys = append(keys, key)
		}
	}
	return keys
}
