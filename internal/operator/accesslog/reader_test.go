package accesslog

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

func readAll(t *testing.T, logs ...string) (requests []string, r *Reader) {
	t.Helper()
	var inputs []Input
	for i, text := range logs {
		inputs = append(inputs, Input{fmt.Sprint("log", i), strings.NewReader(text)})
	}
	r, err := NewReader(inputs, []string{"tenant", "user"})
	testenv.Must(t, err)
	for {
		request, err := r.Next()
		if errors.Is(err, io.EOF) {
			return requests, r
		}
		testenv.Must(t, err)
		text := request.Time.UTC().Format("15:04:05.999")
		for _, e := range request.Attributes {
			text += " " + e.Key + "=" + e.Value
		}
		requests = append(requests, text)
	}
}

// lines are given with their request, or with none if they are unreadable.
var lines = []struct{ text, want string }{
	{
		`192.0.2.1 - - [01/Jan/2026:13:00:00 +0100] "GET /a?b HTTP/1.1" 200 1 "-" "curl"`,
		"12:00:00 ip=192.0.2.1 method=GET path=/a?b",
	},
	{
		`::1 - j doe [01/Jan/2026:12:00:00 +0000] "PUT /\xC3\xA9\x22 x HTTP/2.0" 200 1 "-" "[x] \x22" ` +
			`kong_request_id: "1"`,
		`12:00:00 ip=::1 user=j doe method=PUT path=/é" x`,
	},
	{
		`[2026-01-01T12:00:00.310Z] "POST /a HTTP/2" 204 - 154 0 226 100 "6.6.6.6, 192.0.2.1" ` +
			`"a "b" c" "id" "api:80" "10.0.2.1:80"`,
		"12:00:00.31 ip=192.0.2.1 host=api:80 method=POST path=/a",
	},
	{
		`[2026-01-01T12:00:00.000Z] "GET /a HTTP/1.1" 200 - via_upstream - "-" 0 1 2 3 "192.0.2.1" "curl" "id" "api" ` +
			`"10.0.2.1:80" out|80 a:1 b:2 c:3 - route`,
		"12:00:00 ip=192.0.2.1 host=api method=GET path=/a",
	},
	{
		`{"start_time":"2026-01-01T12:00:00.5Z","x_forwarded_for":"1.1.1.1",` +
			`"downstream_remote_address":"192.0.2.1:9","path":"/\u00e9","tenant":7,"other":1}`,
		"12:00:00.5 ip=192.0.2.1:9 path=/é tenant=7 ip=1.1.1.1",
	},
	{
		`{"msec":"1767268800.250","request":"GET /a HTTP/1.1","user":"u","tier":null}`,
		"12:00:00.25 method=GET path=/a user=u",
	},
	{
		`{"started_at":1767268800125,"request":{"method":"GET","uri":"/a"},"consumer":{"username":"u",` +
			`"tags":["tier:pro"]},"authenticated_entity":{"id":"k"},"client_ip":"::1"}`,
		"12:00:00.125 method=GET path=/a ip=::1 api_key=k user=u tier=pro",
	},
	{`{"time":"2026-01-01 12:00:00","consumer":{"username":"anonymous"},"ip":"::1"}`, "12:00:00 ip=::1"},

	{text: `192.0.2.1 - - [01/Jan/2026:12:00:00 +0000] "\x16\x03 \x01" 400 0 "-" "-"`},
	{text: `192.0.2.1 - - [01/Jan/2026:12:00:00 +0000] "GET /cut`},
	{text: `192.0.2.1 - - [yesterday] "GET / HTTP/1.1" 200 1`},
	{text: `[2026-01-01 12:00:00.000][1][info][main] starting`},
	{text: `{"path":"/no-time"}`},
	{text: `{"time":1767268800,"msg":"started"}`},
	{text: `{"time":1767268800,"path":"/cut`},
}

func TestFormats(t *testing.T) {
	for _, line := range lines {
		got, r := readAll(t, line.text)
		testenv.Equal(t, line.text, strings.Join(got, ""), line.want)
		testenv.Equal(t, line.text+": unreadable", r.Unreadable == 1, line.want == "")
	}
}

func at(second int, path string) string {
	return fmt.Sprintf(`{"time":%d,"path":%q}`+"\r\n", 1767268800+second, path)
}

func TestMergesByTime(t *testing.T) {
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, err := io.WriteString(w, at(1, "b")+at(5, "f"))
	testenv.Must(t, errors.Join(err, w.Close()))
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(at(4, "e"))
	testenv.Must(t, err)

	untidy := "\uFEFF" + at(2, "c") + "\n\n" + "what\x1b\n" + strings.TrimSuffix(at(0, "a"), "\n") +
		at(9, strings.Repeat("x", maxLine)) + at(2, "d")

	got, r := readAll(t, untidy, zipped.String(), "", wide)
	testenv.Equal(t, "order", strings.Join(got, ","),
		"12:00:00 path=a,12:00:01 path=b,12:00:02 path=c,12:00:02 path=d,12:00:04 path=e,12:00:05 path=f")
	testenv.Equal(t, "unreadable", r.Unreadable, 2)
	testenv.Equal(t, "the first", *r.FirstUnreadable, BadLine{"log0", 4, `"what\x1b"`})

	_, err = NewReader([]Input{{"cut.gz", bytes.NewReader(zipped.Bytes()[:14])}}, nil)
	if err == nil || !strings.Contains(err.Error(), "cut.gz") {
		t.Errorf("a truncated archive gave %v", err)
	}
}

func TestWindowIsBounded(t *testing.T) {
	r, err := NewReader([]Input{{"log", strings.NewReader(strings.Repeat(at(0, "/"), windowLines+100))}}, nil)
	testenv.Must(t, err)
	_, err = r.Next()
	testenv.Must(t, err)
	testenv.Equal(t, "lines held", len(r.window), windowLines-1)
}

func FuzzLine(f *testing.F) {
	for _, line := range lines {
		f.Add(line.text)
	}
	f.Fuzz(func(t *testing.T, line string) {
		if request, ok := new(parser).parse(line); ok && (request.Time.Year() < 1973 || request.Time.Year() > 2096) {
			t.Errorf("accepted the time %v", request.Time)
		}
	})
}
