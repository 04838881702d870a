package kong

import (
	"slices"

	"github.com/Kong/go-pdk/bridge"
	"google.golang.org/protobuf/types/known/emptypb"
)

// A read is a PDK call that returns something of the request.
type read struct{ method, argument string }

var (
	readIP          = read{method: "kong.client.get_forwarded_ip"}
	readConsumer    = read{method: "kong.client.get_consumer"}
	readCredential  = read{method: "kong.client.get_credential"}
	readMethod      = read{method: "kong.request.get_method"}
	readHost        = read{method: "kong.request.get_host"}
	readPath        = read{method: "kong.request.get_path"}
	readTarget      = read{method: "kong.request.get_path_with_query"}
	readHTTPVersion = read{method: "kong.request.get_http_version"}
	readRoute       = read{method: "kong.router.get_route"}
	readService     = read{method: "kong.router.get_service"}
)

func readHeader(name string) read { return read{"kong.request.get_header", name} }

func readShared(key string) read { return read{"kong.ctx.shared.get", key} }

// appendArguments writes the call's message, whose one field is text.
func (r read) appendArguments(b []byte) []byte {
	if r.argument == "" {
		return b
	}
	return appendField(b, 1, []byte(r.argument))
}

// An asker appends Kong's reply to each of the reads. The replies are undecoded,
// since go-pdk's getters fail on bytes that are not UTF-8, which clients can send.
type asker func(replies [][]byte, reads []read) ([][]byte, error)

// askInTurn makes a round trip for each read.
func askInTurn(kong bridge.PdkBridge) asker {
	return func(replies [][]byte, reads []read) ([][]byte, error) {
		for _, r := range reads {
			var reply emptypb.Empty
			if err := kong.Ask(r.method, encoded(r.appendArguments(nil)), &reply); err != nil {
				return replies, err
			}
			replies = append(replies, reply.ProtoReflect().GetUnknown())
		}
		return replies, nil
	}
}

// An inquiry is what Kong has said of one request. It asks nothing twice.
type inquiry struct {
	ask     asker
	reads   []read
	replies [][]byte
	// err means that Kong has hung up. Every reply is then empty.
	err error
}

// begin forgets the last request, and makes the reads that this one is likely to need.
func (q *inquiry) begin(ask asker, likely []read) {
	q.ask = ask
	q.reads = append(q.reads[:0], likely...)
	q.replies, q.err = ask(q.replies[:0], likely)
}

func (q *inquiry) reply(r read) []byte {
	i := slices.Index(q.reads, r)
	if i < 0 && q.err == nil {
		i = len(q.reads)
		q.reads = append(q.reads, r)
		q.replies, q.err = q.ask(q.replies, q.reads[i:])
	}
	if q.err != nil {
		return nil
	}
	return q.replies[i]
}

func (q *inquiry) text(r read) string { return firstText(q.reply(r)) }
