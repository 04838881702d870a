package integration

import (
	"cmp"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/standin/compat"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

// imageUser is the Dockerfile's.
const imageUser = 65532

// A resource is what the tests read of a Kubernetes manifest.
type resource struct {
	Kind     string
	Metadata struct{ Name string }
	Data     files
	Spec     struct {
		Template struct {
			Spec struct {
				Containers []container
				Volumes    []volume
			}
		}
	}
}

type container struct {
	Image         string
	Command, Args []string
	Env           []struct {
		Name, Value string
		ValueFrom   struct {
			Secret struct{ Name, Key string } `yaml:"secretKeyRef"`
		} `yaml:"valueFrom"`
	}
	Ports []struct {
		Name   string
		Number string `yaml:"containerPort"`
	}
	Startup   *probe `yaml:"startupProbe"`
	Readiness *probe `yaml:"readinessProbe"`
	Liveness  *probe `yaml:"livenessProbe"`
	Security  struct {
		User uint32 `yaml:"runAsUser"`
	} `yaml:"securityContext"`
	Mounts []struct {
		Name string
		Path string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`
}

type probe struct {
	HTTPGet struct{ Path, Port string } `yaml:"httpGet"`
}

type volume struct {
	Name      string
	ConfigMap struct {
		Name     string
		Optional bool
	} `yaml:"configMap"`
	Secret struct {
		Name string `yaml:"secretName"`
	}
}

// documentsOf parses each document of a YAML stream.
func documentsOf[T any](t *testing.T, text string) (documents []T) {
	t.Helper()
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document T
		err := decoder.Decode(&document)
		if errors.Is(err, io.EOF) {
			return documents
		}
		testenv.Must(t, err)
		documents = append(documents, document)
	}
}

// files are the content of a Secret or a ConfigMap, by key.
type files map[string]string

// A cluster is what a pod finds around it.
type cluster struct {
	// secrets are by name, and so are any configMaps that the manifest lacks.
	secrets, configMaps map[string]files
	// addrs has a loopback address for each that a variable names.
	addrs map[string]string
}

// A pod is the released server, running as a Deployment says.
type pod struct {
	*server
	container
	root string
	// ports has the address that stands for each of the container's.
	ports map[string]string
}

// startPod runs the first container of a manifest's Deployment. Only its ports are
// changed. If the test is root, the container gets its own user, and a root
// directory that holds only the image and its mounts, and that it cannot write to.
func startPod(t *testing.T, manifest string, c cluster) *pod {
	t.Helper()
	configMaps := map[string]files{}
	maps.Copy(configMaps, c.configMaps)
	var deployment resource
	for _, o := range documentsOf[resource](t, manifest) {
		switch o.Kind {
		case "Deployment":
			deployment = o
		case "ConfigMap":
			configMaps[o.Metadata.Name] = o.Data
		}
	}
	spec := deployment.Spec.Template.Spec
	p := &pod{server: newServer(t), container: spec.Containers[0], root: testenv.ShortDir(t)}
	p.unpackImage(t)
	c.configMaps = configMaps
	p.mountVolumes(t, spec.Volumes, c)

	cmd := &exec.Cmd{Path: p.Command[0], Args: slices.Concat(p.Command, p.Args), Dir: "/"}
	for _, v := range p.Env {
		value := cmp.Or(v.Value, c.secrets[v.ValueFrom.Secret.Name][v.ValueFrom.Secret.Key])
		cmd.Env = append(cmd.Env, v.Name+"="+cmp.Or(c.addrs[value], value))
	}
	p.movePorts(t, cmd)
	p.confine(cmd)
	p.Process = testenv.StartCommand(t, cmd)
	p.AwaitListener(t, "tcp", p.http)
	return p
}

func (p *pod) unpackImage(t *testing.T) {
	bin := filepath.Join(p.root, "bin")
	program := testenv.WriteFile(t, bin, "envoy-rls", testenv.ReadFile(t, released(t, "envoy-rls")))
	testenv.Must(t, os.Chmod(program, 0o755))
	testenv.Must(t, os.Symlink("envoy-rls", filepath.Join(bin, "ratelimit")))
}

func (p *pod) mountVolumes(t *testing.T, volumes []volume, c cluster) {
	for _, mount := range p.Mounts {
		v := volumes[slices.IndexFunc(volumes, func(v volume) bool { return v.Name == mount.Name })]
		content, found := c.configMaps[v.ConfigMap.Name]
		if v.Secret.Name != "" {
			content, found = c.secrets[v.Secret.Name]
		}
		if !found && !v.ConfigMap.Optional {
			t.Fatalf("volume %s has no source", v.Name)
		}
		p.project(t, mount.Path, content)
	}
}

// project fills or updates a mount as the kubelet does.
func (p *pod) project(t *testing.T, mountPath string, content files) {
	dir := filepath.Join(p.root, mountPath)
	testenv.Must(t, os.MkdirAll(dir, 0o755))
	version, err := os.MkdirTemp(dir, "..version")
	testenv.Must(t, errors.Join(err, os.Chmod(version, 0o755)))
	for name, text := range content {
		testenv.WriteFile(t, version, name, text)
	}
	testenv.Must(t, os.Symlink(filepath.Base(version), filepath.Join(dir, "..data_tmp")))
	testenv.Must(t, os.Rename(filepath.Join(dir, "..data_tmp"), filepath.Join(dir, "..data")))
	for name := range content {
		_ = os.Symlink("..data/"+name, filepath.Join(dir, name)) // It exists after the first time.
	}
}

// movePorts has each listener take a free port, on the host that it would use.
func (p *pod) movePorts(t *testing.T, cmd *exec.Cmd) {
	s, _, err := compat.Read(cmd.Args, cmd.Env)
	testenv.Must(t, err)
	p.ports = map[string]string{}
	for _, listener := range []struct{ flag, from, to string }{
		{"--grpc-addr", s.GRPCAddr, p.grpc},
		{"--http-addr", s.HTTPAddr, p.http},
		{"--admin-addr", s.AdminAddr, p.admin},
	} {
		host, port, err := net.SplitHostPort(listener.from)
		testenv.Must(t, err)
		cmd.Args = append(cmd.Args, listener.flag, net.JoinHostPort(host, testenv.Port(listener.to)))
		if host != "127.0.0.1" { // The kubelet could not reach it.
			p.ports[port] = listener.to
		}
	}
	for _, port := range p.Ports {
		p.ports[port.Name] = p.ports[port.Number]
	}
}

func (p *pod) confine(cmd *exec.Cmd) {
	if os.Geteuid() == 0 {
		user := cmp.Or(p.Security.User, imageUser)
		cmd.SysProcAttr = &syscall.SysProcAttr{Chroot: p.root, Credential: &syscall.Credential{Uid: user, Gid: user}}
		return
	}
	cmd.Path = p.root + cmd.Path
	for _, words := range [][]string{cmd.Args, cmd.Env} {
		for i := range words {
			words[i] = strings.Replace(words[i], "=/", "="+p.root+"/", 1)
		}
	}
}

// awaitProbes returns how many the container has.
func (p *pod) awaitProbes(t *testing.T) (count int) {
	t.Helper()
	for _, probe := range []*probe{p.Startup, p.Readiness, p.Liveness} {
		if probe == nil {
			continue
		}
		count++
		line := "GET http://" + p.ports[probe.HTTPGet.Port] + probe.HTTPGet.Path
		p.Await(t, line, func() bool { return send(t, line).status == http.StatusOK })
	}
	return count
}
