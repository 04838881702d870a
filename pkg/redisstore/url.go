package redisstore

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A mode is a kind of Redis deployment, as its INFO command names it.
type mode string

const (
	modeSingle   mode = "standalone"
	modeSentinel mode = "sentinel"
	modeCluster  mode = "cluster"
)

var modeForms = map[mode]string{
	modeSingle:   "redis://HOST:PORT",
	modeSentinel: "redis+sentinel://HOST:PORT,HOST:PORT/MASTER",
	modeCluster:  "redis+cluster://HOST:PORT,HOST:PORT",
}

// An endpoint is a parsed URL.
type endpoint struct {
	mode    mode
	network string
	addrs   []string
	master  string // its name, under Sentinel
	db      int
	proxy   bool // the address is a proxy that shards by hash tag
	timeout time.Duration

	auth, sentinelAuth credentials
	tls                *tlsFiles
}

// parseURL never quotes the parts of a URL that a misplaced password could
// have spilled into. It does not use url.Parse, whose errors do, and which
// refuses a list of hosts.
func parseURL(raw string) (endpoint, error) {
	e, err := splitURL(strings.TrimSpace(raw))
	if err != nil {
		return endpoint{}, fmt.Errorf("redis URL: %w", err)
	}
	return e, nil
}

func splitURL(raw string) (e endpoint, err error) {
	scheme, rest, _ := strings.Cut(raw, "://")
	transport, kind, _ := strings.Cut(strings.ToLower(scheme), "+")
	e.mode = mode(kind)
	e.network = "tcp"
	if kind == "" {
		e.mode = modeSingle
	}
	switch {
	case transport == "unix" && kind == "":
		e.network = "unix"
	case transport != "redis" && transport != "rediss", modeForms[e.mode] == "", rest == "":
		return e, errors.New("expected redis://HOST:PORT, rediss:// (TLS), unix:///PATH, " +
			"redis+sentinel:// or redis+cluster://")
	case transport == "rediss":
		e.tls = &tlsFiles{}
	}

	rest, query, _ := strings.Cut(rest, "?")
	hosts, path, _ := strings.Cut(rest, "/")
	if at := strings.LastIndexByte(hosts, '@'); at >= 0 {
		user, password, _ := strings.Cut(hosts[:at], ":")
		hosts = hosts[at+1:]
		var userErr, passwordErr error
		e.auth.username, userErr = url.PathUnescape(user)
		e.auth.password, passwordErr = url.PathUnescape(password)
		if userErr != nil || passwordErr != nil {
			return e, errors.New("a % in the user or password must be written %25")
		}
	} else if e.network == "tcp" && strings.Contains(path, "@") {
		return e, errors.New("a / in the password must be written %2F")
	}
	if path, err = url.PathUnescape(path); err != nil {
		return e, errors.New("a % in the path must be written %25")
	}
	if err := e.setAddress(hosts, path); err != nil {
		return e, err
	}
	if err := e.setOptions(query); err != nil {
		return e, err
	}
	if e.mode == modeCluster && e.db != 0 {
		return e, errors.New("a Redis Cluster has only database 0")
	}
	return e, e.checkFiles()
}

func (e *endpoint) setAddress(hosts, path string) error {
	if e.network == "unix" {
		if hosts != "" || path == "" {
			return errors.New("expected unix:///PATH, with an absolute path")
		}
		e.addrs = []string{"/" + path}
		return nil
	}
	defaultPort := "6379"
	if e.mode == modeSentinel {
		defaultPort = "26379"
		e.master, path, _ = strings.Cut(path, "/")
		if e.master == "" {
			return fmt.Errorf("no master name; expected %s", modeForms[modeSentinel])
		}
	}
	for addr := range strings.SplitSeq(hosts, ",") {
		host, port, err := net.SplitHostPort(strings.TrimSpace(addr))
		if err != nil {
			host, port, err = net.SplitHostPort(strings.TrimSpace(addr) + ":" + defaultPort)
		}
		if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || host == "" {
			return errors.New("expected HOST or HOST:PORT after any user:password@, " +
				"whose special characters must be percent-encoded")
		}
		e.addrs = append(e.addrs, net.JoinHostPort(host, port))
	}
	if e.mode == modeSingle && len(e.addrs) > 1 {
		return fmt.Errorf("several hosts need %s or %s", modeForms[modeCluster], modeForms[modeSentinel])
	}
	if path == "" {
		return nil
	}
	return e.setDB(path)
}

func (e *endpoint) setDB(text string) error {
	db, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return fmt.Errorf("the database must be a number; a master's name needs %s", modeForms[modeSentinel])
	}
	e.db = int(db)
	return nil
}

func (e *endpoint) setOptions(query string) error {
	values, err := url.ParseQuery(query)
	if err != nil {
		return errors.New("the options after ? are not name=value pairs joined by &")
	}
	var db, proxy, insecure string
	var tls tlsFiles
	options := map[string]*string{
		"db":                     &db,
		"proxy":                  &proxy,
		"auth_file":              &e.auth.authFile,
		"password_file":          &e.auth.passwordFile,
		"sentinel_username":      &e.sentinelAuth.username,
		"sentinel_password":      &e.sentinelAuth.password,
		"sentinel_password_file": &e.sentinelAuth.passwordFile,
		"tls_ca":                 &tls.ca,
		"tls_cert":               &tls.cert,
		"tls_key":                &tls.key,
		"tls_server_name":        &tls.serverName,
		"tls_insecure":           &insecure,
	}
	for name := range values {
		option, known := options[name]
		switch {
		case !known:
			return fmt.Errorf("unknown option; expected one of %s",
				strings.Join(slices.Sorted(maps.Keys(options)), ", "))
		case strings.HasPrefix(name, "tls_") && e.tls == nil:
			return fmt.Errorf("%s needs TLS: start the URL with rediss", name)
		case strings.HasPrefix(name, "sentinel_") && e.mode != modeSentinel:
			return fmt.Errorf("%s needs %s", name, modeForms[modeSentinel])
		}
		*option = values.Get(name)
	}
	for name, flag := range map[string]*bool{"proxy": &e.proxy, "tls_insecure": &tls.insecure} {
		if *flag, err = strconv.ParseBool(cmp.Or(*options[name], "false")); err != nil {
			return fmt.Errorf("%s is %q; expected true or false", name, *options[name])
		}
	}
	if e.tls != nil {
		*e.tls = tls
	}
	if db == "" {
		return nil
	}
	return e.setDB(db)
}

// checkFiles reports a file that is wrong from the start.
func (e *endpoint) checkFiles() error {
	for _, c := range []credentials{e.auth, e.sentinelAuth} {
		if _, _, err := c.load(); err != nil {
			return err
		}
	}
	if e.tls == nil {
		return nil
	}
	_, err := e.tls.load("")
	return err
}
