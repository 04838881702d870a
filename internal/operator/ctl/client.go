package ctl

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/operator/admin"
	"github.com/weir-limiter/weir/internal/operator/inspect"
)

const requestTimeout = 15 * time.Second

// adminFlags say which server to ask.
type adminFlags struct{ addr, token string }

func (f *adminFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.addr, "admin", "127.0.0.1:6070", "`HOST:PORT` or URL of a server's admin listener")
	cmd.Flags().StringVar(&f.token, "token", "", "its bearer `TOKEN` (default: $WEIR_ADMIN_TOKEN)")
}

// ask posts q to a route of the admin API or, if q is nil, gets it.
func ask[Reply any](cmd *cobra.Command, f adminFlags, path string, q *inspect.Query) (reply Reply, err error) {
	base := strings.TrimSuffix(f.addr, "/")
	if !strings.Contains(base, "://") {
		base = "http://" + base
	}
	method := http.MethodGet
	body := []byte(nil)
	if q != nil {
		method = http.MethodPost
		if body, err = json.Marshal(q); err != nil {
			return reply, err
		}
	}
	request, err := http.NewRequestWithContext(cmd.Context(), method, base+path, bytes.NewReader(body))
	if err != nil {
		return reply, fmt.Errorf("--admin: %w", err)
	}
	request.Header.Set("Content-Type", "application/json")
	if token := cmp.Or(f.token, os.Getenv("WEIR_ADMIN_TOKEN")); token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := (&http.Client{Timeout: requestTimeout}).Do(request)
	if err != nil {
		return reply, fmt.Errorf("no answer from the admin listener at %s; name it with --admin: %w", f.addr,
			errors.Unwrap(err))
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return reply, err
	}
	var failure admin.Failure
	switch {
	case response.StatusCode == http.StatusOK && json.Unmarshal(text, &reply) == nil:
		return reply, nil
	case json.Unmarshal(text, &failure) == nil && failure.Error != "":
		return reply, errors.New(failure.Error)
	}
	return reply, fmt.Errorf("%s answered %s; expected the server's --admin-addr", f.addr, response.Status)
}
