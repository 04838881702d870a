package kong

import (
	"io"
	"log/slog"
	"strings"

	"github.com/Kong/go-pdk"
)

// A relay queues log lines for Kong's own log. Kong files a plugin server's
// output under "info", which its default level hides, and takes other levels
// only from within a request.
type relay chan string

const relayCapacity = 64

// newLogger returns a logger that writes to stderr, and gives warnings and
// errors to the relay too.
func newLogger(stderr io.Writer) (*slog.Logger, relay) {
	r := make(relay, relayCapacity)
	withoutTime := func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.Attr{} // Kong adds its own.
		}
		return a
	}
	return slog.New(slog.NewMultiHandler(
		slog.NewTextHandler(stderr, &slog.HandlerOptions{ReplaceAttr: withoutTime}),
		slog.NewTextHandler(r, &slog.HandlerOptions{ReplaceAttr: withoutTime, Level: slog.LevelWarn}),
	)), r
}

// Write takes one line, and drops it if the queue is full.
func (r relay) Write(line []byte) (int, error) {
	select {
	case r <- strings.TrimSpace(string(line)):
	default:
	}
	return len(line), nil
}

func (r relay) flush(kong *pdk.PDK) {
	for range relayCapacity {
		select {
		case line := <-r:
			// The line is on stderr too, should Kong have hung up.
			if text, isWarning := strings.CutPrefix(line, "level=WARN "); isWarning {
				_ = kong.Log.Warn(text)
			} else {
				_ = kong.Log.Err(strings.TrimPrefix(line, "level=ERROR "))
			}
		default:
			return
		}
	}
}
