package kong

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
)

const defaultPrefix = "/usr/local/kong"

// A parent is the Kong that started this process. Kong passes on neither its
// prefix nor its environment, so this is read from /proc. The zero value means
// that something else started it.
type parent struct {
	// direct is the worker, or a script between the two.
	direct, worker int
	prefix         string
}

var masterTitle = regexp.MustCompile(`^nginx: master process .*? -p (.+?)(?: -[cge] .*)?$`)

func findParent() (p parent) {
	for pid := os.Getppid(); pid > 0; pid = parentOf(pid) {
		title := strings.TrimSpace(strings.ReplaceAll(readProc(pid, "cmdline"), "\x00", " "))
		if p.worker == 0 && strings.HasPrefix(title, "nginx: worker process") {
			p.direct, p.worker = os.Getppid(), pid
		}
		if match := masterTitle.FindStringSubmatch(title); match != nil {
			p.prefix = match[1]
			break
		}
	}
	return p
}

// readProc returns "" if the process is gone or hidden.
func readProc(pid int, file string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	return string(text)
}

// parentOf returns zero if there is none.
func parentOf(pid int) int {
	_, rest, _ := strings.Cut(readProc(pid, "status"), "\nPPid:")
	line, _, _ := strings.Cut(rest, "\n")
	ppid, _ := strconv.Atoi(strings.TrimSpace(line))
	return ppid
}

// isGone reports whether the worker has ended. One that is killed cannot stop its
// plugin server.
func (p parent) isGone() bool {
	return p.worker != 0 && (os.Getppid() != p.direct || errors.Is(syscall.Kill(p.worker, 0), syscall.ESRCH))
}

var socketSetting = regexp.MustCompile(`(?m)^pluginserver_` + Name + `_socket = (.+)$`)

// FindSocket returns where Kong expects the plugin to listen. If prefix is "",
// it goes by the Kong that started this process, else by KONG_PREFIX.
func FindSocket(prefix string) string {
	if prefix == "" {
		prefix = cmp.Or(findParent().prefix, os.Getenv("KONG_PREFIX"), defaultPrefix)
		settings, _ := os.ReadFile(filepath.Join(prefix, ".kong_env")) // A worker may not be let read it.
		if match := socketSetting.FindSubmatch(settings); match != nil {
			return strings.ReplaceAll(string(match[1]), `\#`, "#")
		}
	}
	return filepath.Join(prefix, Name+".socket")
}
