package ctl

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/config/override"
	"github.com/weir-limiter/weir/internal/core/backend"
	"github.com/weir-limiter/weir/internal/core/metrics"
	"github.com/weir-limiter/weir/internal/core/redislink"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

const directTimeout = 2 * time.Second

// targetFlags say what a command acts on: a server, or a configuration and its Redis.
type targetFlags struct {
	config              configFlags
	server              adminFlags
	redisURL, keyPrefix string
}

func (f *targetFlags) add(cmd *cobra.Command) {
	f.config.add(cmd)
	f.server.add(cmd)
	cmd.Flags().StringVar(&f.redisURL, "redis", "", "with --config, the `URL` of Redis (default: $WEIR_REDIS)")
	cmd.Flags().StringVar(&f.keyPrefix, "key-prefix", "",
		"with --redis, the `TEXT` before every key (default: $WEIR_KEY_PREFIX)")
	cmd.MarkFlagsMutuallyExclusive("config", "admin")
}

func (f *targetFlags) asksServer() bool { return f.config.path == "" && f.redisURL == "" }

// direct runs work on the configuration and the Redis that the flags name.
func (f *targetFlags) direct(work func(*descriptors.Config, *backend.Store) error) error {
	url := cmp.Or(f.redisURL, os.Getenv("WEIR_REDIS"))
	if f.config.path == "" || url == "" {
		return errors.New("--config and --redis go together; for what is in a server's memory, use --admin")
	}
	config, err := f.config.load()
	if err != nil {
		return err
	}
	settings := backend.Settings{
		RedisURL:     url,
		RedisTimeout: directTimeout,
		KeyPrefix:    cmp.Or(f.keyPrefix, os.Getenv("WEIR_KEY_PREFIX")),
	}
	store, err := backend.Open(settings, metrics.New(), slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	defer store.Close()
	return work(config, store)
}

// readOverrides goes on without them for a Redis user from whom they are withheld.
func readOverrides(cmd *cobra.Command, store *backend.Store) (*override.Set, error) {
	err := store.Overrides.Sync(cmd.Context())
	if errors.Is(err, redislink.ErrNotPermitted) {
		warn(cmd, "this Redis user cannot read overrides, so any that there are were left out")
		err = nil
	}
	return store.Overrides.Current(), err
}

func warn(cmd *cobra.Command, warnings ...string) {
	for _, warning := range warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
	}
}
