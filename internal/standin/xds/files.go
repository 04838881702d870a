package xds

import (
	"cmp"
	"fmt"

	configv3 "github.com/envoyproxy/go-control-plane/ratelimit/config/ratelimit/v3"
	"google.golang.org/protobuf/types/known/anypb"
	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/pkg/descriptors"
)

// Resources are rewritten as descriptor files, so that one loader holds the rules.

type file struct {
	Domain      string       `yaml:"domain"`
	Descriptors []descriptor `yaml:"descriptors"`
}

type descriptor struct {
	Key            string         `yaml:"key"`
	Value          string         `yaml:"value,omitempty"`
	RateLimit      *rateLimit     `yaml:"rate_limit,omitempty"`
	ShadowMode     bool           `yaml:"shadow_mode,omitempty"`
	QuotaMode      bool           `yaml:"quota_mode,omitempty"`
	DetailedMetric bool           `yaml:"detailed_metric,omitempty"`
	Metadata       map[string]any `yaml:"metadata,omitempty"`
	Descriptors    []descriptor   `yaml:"descriptors,omitempty"`
}

type rateLimit struct {
	Unit            string     `yaml:"unit"`
	RequestsPerUnit uint32     `yaml:"requests_per_unit"`
	Unlimited       bool       `yaml:"unlimited,omitempty"`
	Name            string     `yaml:"name,omitempty"`
	Replaces        []replaced `yaml:"replaces,omitempty"`
}

type replaced struct {
	Name string `yaml:"name"`
}

func toFiles(resources []*anypb.Any) ([]descriptors.File, error) {
	var files []descriptors.File
	for i, resource := range resources {
		var config configv3.RateLimitConfig
		if err := resource.UnmarshalTo(&config); err != nil {
			return nil, fmt.Errorf("xDS resource %d: %w", i+1, err)
		}
		text, err := yaml.Marshal(file{Domain: config.GetDomain(), Descriptors: convert(config.GetDescriptors())})
		if err != nil {
			return nil, fmt.Errorf("xDS resource %d: %w", i+1, err)
		}
		files = append(files, descriptors.File{Name: "xds/" + cmp.Or(config.GetName(), config.GetDomain()), Text: text})
	}
	return files, nil
}

func convert(list []*configv3.RateLimitDescriptor) (converted []descriptor) {
	for _, d := range list {
		c := descriptor{
			Key:            d.GetKey(),
			Value:          d.GetValue(),
			Descriptors:    convert(d.GetDescriptors()),
			Metadata:       d.GetMetadata().AsMap(),
			ShadowMode:     d.GetShadowMode(),
			QuotaMode:      d.GetQuotaMode(),
			DetailedMetric: d.GetDetailedMetric(),
		}
		if l := d.GetRateLimit(); l != nil {
			c.RateLimit = &rateLimit{
				Unit:            l.GetUnit().String(),
				RequestsPerUnit: l.GetRequestsPerUnit(),
				Unlimited:       l.GetUnlimited(),
				Name:            l.GetName(),
			}
			for _, r := range l.GetReplaces() {
				c.RateLimit.Replaces = append(c.RateLimit.Replaces, replaced{r.GetName()})
			}
		}
		converted = append(converted, c)
	}
	return converted
}
