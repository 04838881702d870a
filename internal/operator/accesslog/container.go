package accesslog

import (
	"regexp"
	"strings"

	"github.com/tidwall/gjson"
)

// unwrap returns what a container wrote, from a line of Docker's json-file or of
// a Kubernetes node's log. Both cut a long line into pieces, of which all but the
// last are partial. Any other line only loses its colours.
func unwrap(line string) (text string, partial bool) {
	if strings.Contains(line, "\x1b[") {
		line = colour.ReplaceAllString(line, "")
	}
	if strings.HasPrefix(line, `{"log":`) && gjson.Valid(line) {
		text, ended := strings.CutSuffix(gjson.Get(line, "log").Str, "\n")
		return text, !ended && len(text) >= dockerPieceBytes
	}
	if message := collectedMessage(line); message != "" {
		return message, false
	}
	_, rest, _ := strings.Cut(line, " ")
	for _, stream := range []string{"stdout ", "stderr "} {
		if tagged, found := strings.CutPrefix(rest, stream); found {
			if tag, text, _ := strings.Cut(tagged, " "); tag == "F" || tag == "P" {
				return text, tag == "P"
			}
		}
	}
	return line, false
}

// collectedMessage returns the line that journalctl or a collector has put in JSON, or "".
// An access log's own JSON can have a message too, but not one that is a request.
func collectedMessage(line string) string {
	if !strings.HasPrefix(line, "{") || !strings.Contains(line, `\"`) {
		return ""
	}
	for _, key := range []string{"MESSAGE", "message"} {
		if message := gjson.Get(line, key).Str; strings.Contains(message, `"`) {
			if _, isRequest := new(parser).parse(message); isRequest {
				return message
			}
		}
	}
	return ""
}

// dockerPieceBytes tells a piece from a whole line that a collector has trimmed.
const dockerPieceBytes = 16 << 10

// Compose and stern colour their prefixes.
var colour = regexp.MustCompile(`\x1b\[[\d;]*m`)
