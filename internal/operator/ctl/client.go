package ctl

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limiter/weir/internal/operator/admin"
)

const (
	requestTimeout = 15 * time.Second
	longTimeout    = time.Hour
)

// adminFlags say which server to ask.
type adminFlags struct{ addr, token string }

func (f *adminFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.addr, "admin", "127.0.0.1:6070", "`HOST:PORT` or URL of a server's admin listener")
	cmd.Flags().StringVar(&f.token, "token", "", "its bearer `TOKEN` (default: $WEIR_ADMIN_TOKEN)")
}

// A call is a request to the admin API.
type call struct {
	path  string
	query url.Values
	// body, if any, is posted.
	body        io.Reader
	contentType string
	// isLong is for a call that takes as long as its data is large.
	isLong bool
}

func posting[Body any](path string, body Body) call {
	text, _ := json.Marshal(body) // Each has only text and flags.
	return call{path: path, body: bytes.NewReader(text), contentType: "application/json"}
}

// queryOf takes names and values by turns, and leaves out the values that are empty.
func queryOf(pairs ...string) url.Values {
	query := url.Values{}
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != "" {
			query.Set(pair[0], pair[1])
		}
	}
	return query
}

// ask makes a call whose reply is JSON.
func ask[Reply any](cmd *cobra.Command, f adminFlags, c call) (reply Reply, err error) {
	body, err := f.open(cmd, c)
	if err != nil {
		return reply, err
	}
	defer body.Close()
	if json.NewDecoder(body).Decode(&reply) != nil {
		return reply, f.unexpected("what is not Weir's JSON")
	}
	return reply, nil
}

// open returns the body of a successful reply.
func (f adminFlags) open(cmd *cobra.Command, c call) (io.ReadCloser, error) {
	target := strings.TrimSuffix(f.addr, "/") + c.path
	if !strings.Contains(f.addr, "://") {
		target = "http://" + target
	}
	method := http.MethodGet
	if c.body != nil {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(cmd.Context(), method, target, c.body)
	if err != nil {
		return nil, fmt.Errorf("--admin: %w", err)
	}
	request.URL.RawQuery = c.query.Encode()
	request.Header.Set("Content-Type", c.contentType)
	if token := cmp.Or(f.token, os.Getenv("WEIR_ADMIN_TOKEN")); token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	client := &http.Client{Timeout: requestTimeout}
	if c.isLong {
		client.Timeout = longTimeout
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, fmt.Errorf("no answer from the admin listener at %s; name it with --admin: %w", f.addr,
			errors.Unwrap(err))
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	var failure admin.Failure
	switch {
	case json.NewDecoder(response.Body).Decode(&failure) != nil || failure.Error == "":
		return nil, f.unexpected(response.Status)
	case len(failure.Rows) > 0:
		return nil, failure.Rows
	}
	return nil, errors.New(failure.Error)
}

func (f adminFlags) unexpected(answer string) error {
	return fmt.Errorf("%s answered %s; expected the server's --admin-addr", f.addr, answer)
}
