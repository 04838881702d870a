package integration

import (
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"

	"github.com/weir-limiter/weir/internal/testing/testenv"
)

var unpackRelease = sync.OnceValues(func() ([]byte, error) {
	cmd := exec.Command("sh", "-ec",
		`scripts/dist.sh; cd "$DIST"; sha256sum -c SHA256SUMS || shasum -c SHA256SUMS; `+
			`tar -xzf *.tar.gz --strip-components 1`)
	cmd.Dir = testenv.Root()
	cmd.Env = append(os.Environ(), "DIST="+filepath.Join(buildDir, "dist"),
		"PLATFORMS="+runtime.GOOS+"/"+runtime.GOARCH)
	return cmd.CombinedOutput()
})

// released returns the path of a file from this platform's release archive.
// Its binaries have no race detector, so they can take a heavy load.
func released(t *testing.T, path string) string {
	t.Helper()
	if output, err := unpackRelease(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return filepath.Join(buildDir, "dist", path)
}

func TestReleaseArchiveDoesTheMainJob(t *testing.T) {
	s := startProgram(t, released(t, "envoy-rls"), "--config", released(t, "examples/policy.yaml"),
		"--redis", testenv.StartRedis(t).URL(), patient)
	expectAllowed(t, 5, 6, "POST "+startEnvoy(t, released(t, "examples/envoy.yaml"), s)+"/auth/login")
	if runtime.GOOS != "linux" {
		return
	}
	for _, name := range []string{"envoy-rls", "kong-plugin", "weirctl"} {
		file, err := elf.Open(released(t, name))
		testenv.Must(t, err)
		testenv.Equal(t, name+" is static", file.Section(".interp") == nil, true)
		testenv.Must(t, file.Close())
	}
}

func TestComposeAgreesWithTheExamplesAndTheDockerfile(t *testing.T) {
	project, err := loader.LoadWithContext(t.Context(), types.ConfigDetails{
		WorkingDir: testenv.Root(), ConfigFiles: []types.ConfigFile{{Filename: testenv.Root("docker-compose.yml")}},
	})
	testenv.Must(t, err)
	dockerfile := testenv.ReadFile(t, testenv.Root("Dockerfile"))
	for _, match := range regexp.MustCompile(`(?m)^COPY ([^-].*) \S+$`).FindAllStringSubmatch(dockerfile, -1) {
		for source := range strings.FieldsSeq(match[1]) {
			_, err := os.Stat(testenv.Root(source))
			testenv.Must(t, err)
			testenv.ExpectLines(t, testenv.ReadFile(t, testenv.Root(".dockerignore")), "!"+source)
		}
	}
	for _, match := range regexp.MustCompile(`/out/([\w-]+)`).FindAllStringSubmatch(dockerfile, -1) {
		_, err := os.Stat(testenv.Root("cmd", match[1]))
		testenv.Must(t, err)
	}
	testenv.Contains(t, dockerfile,
		"golang:"+regexp.MustCompile(`(?m)^go (\S+)`).FindStringSubmatch(testenv.ReadFile(t,
			testenv.Root("go.mod")))[1], "/server/ratelimit", "USER 65532")

	// Gather what each service is told, following the files that it names.
	told := map[string]string{}
	var published []string
	for name, service := range project.Services {
		told[name] = strings.Join(service.Command, " ")
		for variable, value := range service.Environment {
			told[name] += " " + variable + "=" + *value
		}
		for range 2 {
			for _, path := range regexp.MustCompile(`/etc/weir/(\S+)`).FindAllStringSubmatch(told[name], -1) {
				testenv.Equal(t, name+"'s mount", service.Volumes[0].Source+":"+service.Volumes[0].Target,
					example()+":/etc/weir")
				told[name] += "\n" + testenv.ReadFile(t, example(path[1]))
			}
		}
		told[name] = regexp.MustCompile(`\{address: (\S+), port_value: (\d+)\}`).ReplaceAllString(told[name], "$1:$2")
		if service.Build != nil {
			testenv.Contains(t, dockerfile, " AS "+service.Build.Target+"\n")
		} else if !regexp.MustCompile(`:v?\d+\.\d+\.\d+`).MatchString(service.Image) {
			t.Errorf("%s: image %s is not pinned", name, service.Image)
		}
		testenv.Equal(t, name+" has a health check", service.HealthCheck != nil, true)
		for _, port := range service.Ports {
			published = append(published, name+" "+port.HostIP+":"+port.Published)
			testenv.Contains(t, told[name], fmt.Sprint("0.0.0.0:", port.Target))
			testenv.Contains(t, testenv.ReadFile(t, testenv.Root("scripts", "smoke.sh")),
				"http://"+port.HostIP+":"+port.Published)
		}
	}
	slices.Sort(published)
	testenv.Equal(t, "published ports", fmt.Sprint(published), "[envoy 127.0.0.1:10000 kong 127.0.0.1:8000]")

	told["redis"] += " 0.0.0.0:6379" // The image's default.
	var links []string
	for name, text := range told {
		for _, link := range regexp.MustCompile(`[ /]([a-z][a-z-]*):(\d{4})\b`).FindAllStringSubmatch(text, -1) {
			testenv.Contains(t, told[link[1]], "0.0.0.0:"+link[2])
			_, waits := project.Services[name].DependsOn[link[1]]
			testenv.Equal(t, name+" waits for "+link[1], waits, true)
			links = append(links, name+">"+link[1])
		}
	}
	slices.Sort(links)
	testenv.Equal(t, "links", strings.Join(slices.Compact(links), " "),
		"envoy-rls>redis envoy>envoy-rls envoy>upstream kong>redis kong>upstream")
}
