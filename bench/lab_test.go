package main

import (
	"testing"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

// It is made from the example policy, which may change under it.
func TestTheConfigurationLoads(t *testing.T) {
	l := &lab{testenv.Standalone{OnFailure: func(err error) { t.Fatal(err) }}}
	defer l.Close()
	_, err := descriptors.Load(l.configDir(), descriptors.Options{})
	testenv.Must(t, err)
}
