package kong

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	protocol "github.com/Kong/go-pdk/server/kong_plugin_protocol"
	"github.com/Kong/go-pdk/test"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"google.golang.org/protobuf/proto"

	"github.com/weir-limiter/weir/internal/testing/kongtest"
	"github.com/weir-limiter/weir/internal/testing/limitertest"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func startHandler(t testing.TB, p *Plugin, entry kongtest.Entry) *Handler {
	config, err := json.Marshal(entry)
	testenv.Must(t, err)
	return p.instance(p.start(config))
}

func TestHandlerUnderGoPDK(t *testing.T) {
	h := startHandler(t, newPlugin(newLogger(io.Discard)), kongtest.Entry{
		"attributes": map[string]string{
			"tenant": "header:X-Tenant",
			"page":   "query:page",
			"plan":   "shared:plan",
			"zone":   "value:eu",
		},
		"policy": `{domain: api, rules: [{name: all, limits: 2/hour, match: {
			user: Jon Doe, api_key: "000:00", ip: 10.10.10.1, method: GET,
			host: example.com, path: /search, tenant: acme, page: "2 b", plan: "true", zone: eu}}]}`,
	})
	for _, want := range []string{"200 1", "200 0", "429 0"} {
		env, err := test.New(t, test.Request{
			Method:  "GET",
			Url:     "http://example.com/search?a&page=&page=2+b",
			Headers: http.Header{"X-Tenant": {"acme"}},
		})
		testenv.Must(t, err)
		env.Ctx.Store["plan"] = true
		env.DoAccess(h)
		status := max(env.ClientRes.Status, http.StatusOK)
		testenv.Equal(t, "answer", fmt.Sprint(status, " ", env.ClientRes.Headers.Get("RateLimit-Remaining")), want)
		testenv.Equal(t, "has a body", bytes.Contains(env.ClientRes.Body, []byte(`"rule":"all"`)),
			status != http.StatusOK)
	}
}

func TestSchemaHasEverySetting(t *testing.T) {
	var dump struct {
		Plugins []struct {
			Schema struct {
				Fields []struct {
					Config struct{ Fields []map[string]json.RawMessage }
				}
			}
		}
	}
	var out bytes.Buffer
	testenv.Must(t, Dump(&out, "weir.socket", true))
	testenv.Must(t, json.Unmarshal(out.Bytes(), &dump))
	manual := testenv.ReadFile(t, testenv.Root("docs", "kong.md"))
	var got []string
	for _, field := range dump.Plugins[0].Schema.Fields[0].Config.Fields {
		for name := range field {
			got = append(got, name)
			testenv.Equal(t, name+" is in the manual", strings.Contains(manual, "| `"+name+"` |"), true)
		}
	}
	if want := SettingKeys(); !slices.Equal(got, want) {
		t.Errorf("the schema has %q, and Config %q", got, want)
	}
}

func serve(t *testing.T, p *Plugin) *kongtest.Peer {
	socket := filepath.Join(testenv.ShortDir(t), "weir.socket")
	listener, err := openSocket(socket)
	testenv.Must(t, err)
	go p.serve(t.Context(), listener, true)
	return kongtest.Start(t, socket)
}

func status(t *testing.T, url string) int {
	t.Helper()
	response, err := http.Get(url)
	testenv.Must(t, err)
	defer response.Body.Close()
	return response.StatusCode
}

func TestPanicLetsTheRequestPassOnce(t *testing.T) {
	p := newPlugin(newLogger(io.Discard))
	p.memoryFor("").Counters = limitertest.PanickingStore{}
	peer := serve(t, p)
	peer.Configure(map[string]kongtest.Entry{"": {"policy": "{domain: api, rules: [{name: a, limits: 1/s}]}"}})
	for range 2 {
		testenv.Equal(t, "status", status(t, peer.URL), http.StatusOK)
	}
	testenv.Equal(t, "reruns", peer.Reruns.Load(), 0)
	testenv.ExpectLines(t, limitertest.Get(p.Metrics.Handler()), "weir_panics_total 2")
	testenv.Contains(t, peer.Log.String(), "recovered from a panic")
}

func TestPushesLeaveNothingBehind(t *testing.T) {
	p := newPlugin(newLogger(io.Discard))
	redis := testenv.StartRedis(t)
	peer := serve(t, p)
	for push := range 1000 {
		peer.Configure(map[string]kongtest.Entry{"": {
			"redis_url": redis.URL(), "redis_timeout": 10_000,
			"policy": fmt.Sprintf("{domain: api, rules: [{name: r%d, limits: 1/s}]}", push),
		}})
		testenv.Equal(t, "status", status(t, peer.URL), http.StatusOK)
	}
	testenv.Contains(t, redis.Do(t, "info", "clients"), "connected_clients:3\r") // The plugin's and the test's.
	testenv.Eventually(t, "one policy and its counts", func() bool {
		return len(p.policies.values()) == 1 && len(p.Metrics.Rules()) == 1
	})

	// A deleted entry gets no close.
	p.sweep(func(h *Handler) bool { return h.unused(time.Now().Add(time.Hour)) })
	testenv.Equal(t, "things held", len(p.policies.values())+len(p.stores.values()), 0)
	testenv.Eventually(t, "no connection", func() bool {
		return strings.Contains(redis.Do(t, "info", "clients"), "connected_clients:1\r")
	})
	testenv.Equal(t, "status after a long idle", status(t, peer.URL) != http.StatusInternalServerError, true)
}

func TestIdleInstanceKeepsAPolicyThatWouldNotLoadAgain(t *testing.T) {
	p := newPlugin(newLogger(io.Discard))
	startHandler(t, p, kongtest.Entry{"__plugin_id": "e", "policy": "{domain: api, rules: []}"})
	edited := startHandler(t, p, kongtest.Entry{"__plugin_id": "e", "policy": "broken"})
	testenv.Equal(t, "dropped", edited.unused(time.Now().Add(time.Hour)), false)
}

func TestUnusableConfigKeepsLimitingByTheLastGoodOne(t *testing.T) {
	peer := serve(t, newPlugin(newLogger(io.Discard)))
	peer.Configure(map[string]kongtest.Entry{"": {"policy": "{domain: api, rules: [{name: a, limits: 1/h}]}"}})
	testenv.Equal(t, "status", status(t, peer.URL), http.StatusOK)
	peer.Configure(map[string]kongtest.Entry{"": {"policy": 7}})
	testenv.Equal(t, "status", status(t, peer.URL), http.StatusTooManyRequests)
	testenv.Contains(t, peer.Log.String(), "config is not valid")
}

func TestServiceIsAskedForOnceASecond(t *testing.T) {
	asked := 0
	ask := func(replies [][]byte, reads []read) ([][]byte, error) {
		var reply proto.Message = &protocol.Route{Service: &protocol.ServiceKey{Id: "id"}}
		if reads[0] == readService {
			asked++
			reply = &protocol.Service{Id: "id", Name: fmt.Sprint("name", asked)}
		}
		message, err := proto.Marshal(reply)
		return append(replies, message), err
	}
	var names serviceNames
	var got []string
	for _, milliseconds := range []int64{5000, 5999, 6000} {
		var q inquiry
		q.begin(ask, []read{readRoute})
		got = append(got, names.nameFor(&q, time.UnixMilli(milliseconds)))
	}
	testenv.Equal(t, "names", fmt.Sprint(got), "[name1 name1 name2]")
}

// scripted is a connection whose input is fixed.
type scripted struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (s *scripted) Read(b []byte) (int, error)  { return s.in.Read(b) }
func (s *scripted) Write(b []byte) (int, error) { return s.out.Write(b) }
func (s *scripted) Close() error                { return nil }

// FuzzFrames feeds the server whatever Kong might send. It must not panic, and
// must write only whole frames.
func FuzzFrames(f *testing.F) {
	frame := func(call *protocol.RpcCall) []byte {
		payload, err := proto.Marshal(call)
		testenv.Must(f, err)
		return appendFrame(nil, payload)
	}
	event := frame(&protocol.RpcCall{
		Sequence: 2,
		Call: &protocol.RpcCall_CmdHandleEvent{
			CmdHandleEvent: &protocol.CmdHandleEvent{InstanceId: 1, EventName: accessPhase},
		},
	})
	f.Add(frame(&protocol.RpcCall{Call: &protocol.RpcCall_CmdCloseInstance{}}))
	f.Add([]byte("\xff\xff\xff\xff"))
	f.Add([]byte("\x02\x00\x00\x00\x08"))
	for _, reply := range []string{"", "\x0a\x03/\xff?", "\x11\x00\x00\x00\x00\x00\x00\xf0\x7f", "\x20", "\x0a\x7f"} {
		f.Add(slices.Concat(event, bytes.Repeat(appendFrame(nil, reply), 7), event))
	}

	p := newPlugin(newLogger(io.Discard))
	h := startHandler(f, p, kongtest.Entry{
		"attributes": map[string]string{"q": "query:q", "s": "shared:s"},
		"policy":     "{domain: api, rules: [{name: a, by: [client, path, q, s], limits: 1/s}]}",
	})
	p.instances[1] = h
	f.Fuzz(func(t *testing.T, input []byte) {
		if bytes.ContainsRune(input, '{') {
			return // With a JSON object, the fuzzer could choose an address or a file.
		}
		for _, pipelining := range []bool{true, false} {
			socket := &scripted{in: bytes.NewReader(input)}
			p.serveConn(t.Context(), socket, pipelining)
			for rest := socket.out.Bytes(); len(rest) > 0; {
				var whole bool
				_, rest, whole = cutFrame(rest)
				if !whole {
					t.Fatalf("wrote a broken frame: %q", socket.out.Bytes())
				}
			}
		}
		testenv.Equal(t, "panics", testutil.ToFloat64(p.Metrics.Panics), 0)
	})
}
