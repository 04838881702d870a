package match

import (
	"net/url"
	"slices"
	"strings"
	"testing"
)

var paths = map[string]string{
	"/":                     "/",
	"//auth/./%6Cogin/?x=1": "/auth/login",
	"/health/../export":     "/export",
	"/../../a":              "/a",
	"/a/%2E%2e/b":           "/b",
	"/a%2fb":                "/a%2Fb",
	"/a%3Fb#c":              "/a%3Fb",
	"/%256C":                "/%256C",
	"/%%36C":                "/%256C",
	"/100%":                 "/100%25",
	"/%+1":                  "/%25+1",
	"/caf\xc3\xa9 \xff":     "/caf%C3%A9%20%FF",
	"https://host:1//a/":    "/a",
	"https://host":          "/",
	"/a://b":                "/a:/b",
	"a/b":                   "/a/b",
}

func TestNormalisePath(t *testing.T) {
	for target, want := range paths {
		if got := normalisePath(target); got != want {
			t.Errorf("%q: got %q, want %q", target, got, want)
		}
	}
}

func FuzzNormalisePath(f *testing.F) {
	for target := range paths {
		f.Add(target)
	}
	f.Fuzz(func(t *testing.T, target string) {
		path := normalisePath(target)
		_, err := url.PathUnescape(path)
		odd := slices.ContainsFunc(appendSegments(nil, path), func(s string) bool {
			return s == "" || s == "." || s == ".."
		})
		if err != nil || odd || path[0] != '/' || strings.ContainsAny(path, "?#") {
			t.Fatalf("%q became %q", target, path)
		}
		r := Request{target: target}
		others, _, _ := r.OtherReadings()
		if slices.Contains(others, path) || slices.ContainsFunc(others, func(p string) bool { return p[0] != '/' }) {
			t.Fatalf("%q has the other readings %q", target, others)
		}
		for _, respelt := range []string{path, "/x/../" + path + "/.//?q"} {
			if again := normalisePath(respelt); again != path {
				t.Fatalf("%q became %q, but %q became %q", target, path, respelt, again)
			}
		}
	})
}
