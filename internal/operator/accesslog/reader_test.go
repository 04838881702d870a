package accesslog

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/weir-limiter/weir/internal/testing/testenv"
	"github.com/weir-limiter/weir/pkg/descriptors"
)

func readAll(t *testing.T, logs ...string) (requests []string, r *Reader) {
	t.Helper()
	return readBehind(t, 0, logs...)
}

func readBehind(t *testing.T, trustedHops int, logs ...string) (requests []string, r *Reader) {
	t.Helper()
	var inputs []Input
	for i, text := range logs {
		inputs = append(inputs, Input{fmt.Sprint("log", i), strings.NewReader(text)})
	}
	r, err := NewReader(inputs, Options{Attributes: []string{"tenant", "user"}, TrustedHops: trustedHops})
	testenv.Must(t, err)
	for {
		request, err := r.Next()
		if errors.Is(err, io.EOF) {
			return requests, r
		}
		testenv.Must(t, err)
		text := request.Time.UTC().Format("15:04:05.999")
		slices.SortStableFunc(request.Attributes, func(a, b descriptors.Entry) int { return cmp.Compare(a.Key, b.Key) })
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
		`12:00:00 ip=::1 method=PUT path=/é" x user=j doe`,
	},
	{
		`[2026-01-01T12:00:00.310Z] "POST /a HTTP/2" 204 - 154 0 226 100 "6.6.6.6, 192.0.2.1" ` +
			`"a "b" c" "id" "api:80" "10.0.2.1:80"`,
		"12:00:00.31 host=api:80 ip=192.0.2.1 method=POST path=/a",
	},
	{
		`[2026-01-01T12:00:00.000Z] "GET /a HTTP/1.1" 200 - via_upstream - "-" 0 1 2 3 "192.0.2.1" "curl" "id" "api" ` +
			`"10.0.2.1:80" out|80 a:1 b:2 c:3 - route`,
		"12:00:00 host=api ip=192.0.2.1 method=GET path=/a",
	},
	{
		`{"start_time":"2026-01-01T12:00:00.5Z","x_forwarded_for":"1.1.1.1",` +
			`"downstream_remote_address":"192.0.2.1:9","path":"/\u00e9","tenant":7,"other":1}`,
		"12:00:00.5 ip=192.0.2.1 path=/é tenant=7",
	},
	{
		`{"msec":"1767268800.250","request":"GET /a HTTP/1.1","user":"u","tier":null}`,
		"12:00:00.25 method=GET path=/a user=u",
	},
	{
		`{"started_at":1767268800125,"request":{"method":"GET","uri":"/a"},"consumer":{"username":"u",` +
			`"tags":["tier:pro"]},"authenticated_entity":{"id":"k"},"client_ip":"::1"}`,
		"12:00:00.125 api_key=k ip=::1 method=GET path=/a tier=pro user=u",
	},
	{`{"time":"2026-01-01 12:00:00","consumer":{"username":"anonymous"},"ip":"::1"}`, "12:00:00 ip=::1"},
	{
		`shop.example:443 192.0.2.1 - - [01/Jan/2026:12:00:00 +0000] "GET /a HTTP/1.1" 200 5 "-" "curl"`,
		"12:00:00 host=shop.example:443 ip=192.0.2.1 method=GET path=/a",
	},
	{`client.example - u [01/Jan/2026:12:00:00 +0000] "GET /a HTTP/1.1" 200 5`, "12:00:00 method=GET path=/a user=u"},
	{
		`192.0.2.1 - 6.6.6.6 - x [2026-01-01T12:00:00+00:00] "GET /a HTTP/1.1" 200 5 "-" "{"time":1767268801}"`,
		"12:00:00 ip=192.0.2.1 method=GET path=/a user=6.6.6.6 - x",
	},
	{
		`[2026-01-01T12:00:00.000Z] "GET /a HTTP/1.1" 200 - via_upstream - "-" 0 1 2 3 "-" "curl" "id" "api" ` +
			`"10.0.2.1:80" inbound|80|| 10.0.0.2:1 10.0.0.2:80 [2001:db8::1]:50000 - default`,
		"12:00:00 host=api ip=2001:db8::1 method=GET path=/a",
	},
	{`{"time":1767268800,"ip":"unix:","x_forwarded_for":"unknown","path":"/a"}`, "12:00:00 path=/a"},
	{
		`{"level":"info","ts":1767268800.5,"request":{"remote_ip":"10.0.0.1","client_ip":"192.0.2.1","method":"GET",` +
			`"host":"api","uri":"/a","headers":{"Accept":["*/*"]}},"user_id":""}`,
		"12:00:00.5 host=api ip=192.0.2.1 method=GET path=/a",
	},
	{
		`{"ClientAddr":"192.0.2.1:44624","ClientHost":"192.0.2.1","ClientUsername":"-","RequestHost":"api",` +
			`"RequestMethod":"GET","RequestPath":"/a?b\u0026c","StartUTC":"2026-01-01T12:00:00.25Z",` +
			`"time":"2026-01-01T12:00:09Z"}`,
		"12:00:00.25 host=api ip=192.0.2.1 method=GET path=/a?b&c",
	},
	{
		`{"ClientIP":"192.0.2.1","ClientRequestHost":"api","ClientRequestMethod":"GET","ClientRequestURI":"/a",` +
			`"EdgeStartTimestamp":1767268800000000000,"RayID":"1"}`,
		"12:00:00 host=api ip=192.0.2.1 method=GET path=/a",
	},
	{
		`{"date":"2026-01-01","time":"12:00:00","x-edge-location":"FRA56","c-ip":"192.0.2.1","cs-method":"GET",` +
			`"cs(Host)":"d1.cloudfront.net","cs-uri-stem":"/a","cs-uri-query":"-","x-host-header":"api"}`,
		"12:00:00 host=api ip=192.0.2.1 method=GET path=/a",
	},
	{
		`h2 2026-01-01T12:00:00.186641Z app/edge/50dc 2001:db8::1:2817 10.0.0.1:80 0.086 0.048 0.037 200 200 0 57 ` +
			`"GET https://api:443/a?b HTTP/2.0" "curl/8" ECDHE-RSA-AES128-GCM-SHA256 TLSv1.2 arn:aws:x "Root=1" "api"`,
		"12:00:00.186 host=api:443 ip=2001:db8::1 method=GET path=/a?b",
	},
	{
		`192.0.2.1:33317 [01/Jan/2026:12:00:00.655] in~ app/a 10/0/30/69/109 200 2750 - - ---- 1/1/1/1/0 0/0 ` +
			`{api} {} "GET /a HTTP/1.1"`,
		"12:00:00.655 ip=192.0.2.1 method=GET path=/a",
	},

	{text: `192.0.2.1:33313 [01/Jan/2026:12:00:00.443] tcp app/a 0/0/5007 212 -- 0/0/0/0/3 0/0`},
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

func TestStatuses(t *testing.T) {
	for _, line := range []string{
		`192.0.2.1 - - [01/Jan/2026:12:00:00 +0000] "POST /a HTTP/1.1" 401 5 "-" "curl"`,
		`[2026-01-01T12:00:00.000Z] "POST /a HTTP/1.1" 401 - 0 5 1 1 "192.0.2.1" "curl" "id" "h" "u:80"`,
		`192.0.2.1:9 [01/Jan/2026:12:00:00.000] in out/s1 0/0/1/2/3 401 200 - - ---- 1/1/0/0/0 0/0 "POST /a HTTP/1.1"`,
		`https 2026-01-01T12:00:00.000000Z app/a/1 192.0.2.1:9 10.0.0.1:80 0.0 0.0 0.0 401 200 34 366 ` +
			`"POST https://h:443/a HTTP/1.1" "curl"`,
		`{"time":1767268800,"path":"/a","response_code":401}`,
		`{"started_at":1767268800000,"request":{"uri":"/a"},"response":{"status":401}}`,
		"#Fields: date time cs-uri-stem sc-status\n2026-01-01 12:00:00 /a 401",
	} {
		r, err := NewReader([]Input{{"log", strings.NewReader(line)}}, Options{})
		testenv.Must(t, err)
		request, err := r.Next()
		testenv.Must(t, err)
		testenv.Equal(t, line, request.Status, "401")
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

	_, err = NewReader([]Input{{"cut.gz", bytes.NewReader(zipped.Bytes()[:14])}}, Options{})
	if err == nil || !strings.Contains(err.Error(), "cut.gz") {
		t.Errorf("a truncated archive gave %v", err)
	}
}

func TestWindowIsBounded(t *testing.T) {
	log := strings.Repeat(at(0, "/"), windowLines+100)
	r, err := NewReader([]Input{{"log", strings.NewReader(log)}}, Options{})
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

func TestCollectorsPrefixesChangeNothing(t *testing.T) {
	const stamp = "2026-01-01T13:00:00.123456789Z "
	wrappers := map[string]func(string) string{
		"Docker's json-file": func(line string) string {
			text, err := json.Marshal(line + "\n")
			testenv.Must(t, err)
			return `{"log":` + string(text) + `,"stream":"stdout","time":"2026-01-01T13:00:00Z"}`
		},
		"a node's log, in pieces": func(line string) string {
			return stamp + "stdout P " + line[:2] + "\n" + stamp + "stdout F " + line[2:]
		},
	}
	for _, prefix := range []string{
		stamp,
		stamp + "stderr F ",
		"[pod/gateway-7d9/envoy] ",
		"[pod/gateway-7d9/envoy] " + stamp,
		"kong-1  | ",
		"\x1b[36mkong-1  | \x1b[0m",
		"Jan  1 13:00:00 10.0.0.7 proxy[14389]: ",
		"<134>1 " + stamp + "10.0.0.7 proxy 14389 - - ",
		"gateway-7d9 envoy ",
	} {
		wrappers[prefix] = func(line string) string { return prefix + line }
	}
	for _, key := range []string{"MESSAGE", "message"} {
		for _, line := range lines {
			text, err := json.Marshal(map[string]string{"@timestamp": stamp, "host": "node-1", key: line.text})
			testenv.Must(t, err)
			if got, _ := readAll(t, string(text)); line.want != "" {
				testenv.Equal(t, key+" "+line.text, strings.Join(got, ""), line.want)
			}
		}
	}
	for name, wrap := range wrappers {
		for _, line := range lines {
			got, _ := readAll(t, wrap(line.text))
			testenv.Equal(t, name+line.text, strings.Join(got, ""), line.want)
		}
	}
}

func TestDockerCutsALongLine(t *testing.T) {
	line := `192.0.2.1 - - [01/Jan/2026:12:00:00 +0000] \"GET /a HTTP/1.1\" 200 1 ` + strings.Repeat("x", 20_000)
	got, r := readAll(t, `{"log":"`+line[:dockerPieceBytes+2]+`"}`+"\n"+`{"log":"`+line[dockerPieceBytes+2:]+`\n"}`)
	testenv.Equal(t, "requests", fmt.Sprint(got, r.Unreadable), "[12:00:00 ip=192.0.2.1 method=GET path=/a] 0")
}

func TestW3C(t *testing.T) {
	cloudFront := strings.ReplaceAll("2026-01-01 12:00:00 FRA56-P1 512 192.0.2.1 GET d1.cloudfront.net /a%2520b 200 - "+
		"curl/8 q=1 - Miss id api", " ", "\t")
	const want = "[12:00:00 host=api ip=192.0.2.1 method=GET path=/a%20b?q=1] 0"
	header := "#Version: 1.0\n#Fields: " + strings.Join(cloudFrontColumns[:16], " ") + "\n"
	const iis = "#Software: IIS\n#Fields: date time s-ip cs-method cs-uri-stem cs-username c-ip\n" +
		"2026-01-01 12:00:00 10.0.0.4 GET /a%25 u 192.0.2.1"
	for log, want := range map[string]string{
		header + cloudFront: want,
		cloudFront:          want,
		iis:                 "[12:00:00 ip=192.0.2.1 method=GET path=/a%25 user=u] 0",
	} {
		got, r := readAll(t, log)
		testenv.Equal(t, log, fmt.Sprint(got, r.Unreadable), want)
	}
}

func TestTrustedHops(t *testing.T) {
	const forged = "6.6.6.6, 192.0.2.1"
	for _, line := range []string{
		`[2026-01-01T12:00:00.000Z] "GET /a HTTP/1.1" 200 - 0 5 1 1 "` + forged + `,10.0.0.1" "curl" "id" "-" "u:80"`,
		`10.0.0.1 - - [01/Jan/2026:12:00:00 +0000] "GET /a HTTP/1.1" 200 5 "-" "curl" "` + forged + `"`,
		`{"time":1767268800,"remote_addr":"10.0.0.1","http_x_forwarded_for":"` + forged + `"}`,
		`{"time":1767268800,"downstream_remote_address":"10.0.0.1:9","x_forwarded_for":"` + forged + `,10.0.0.1"}`,
	} {
		for hops, want := range map[int]string{0: "10.0.0.1", 1: "192.0.2.1", 5: "10.0.0.1"} {
			got, _ := readBehind(t, hops, line)
			testenv.Contains(t, fmt.Sprint(got), "ip="+want)
		}
	}
}
