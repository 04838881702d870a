package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/weir-limiter/weir/internal/base/version"
	"github.com/weir-limiter/weir/internal/testing/testenv"
)

var buildStrict = sync.OnceValues(func() ([]byte, error) {
	cmd := exec.Command("go", "build", "-trimpath", "-o", buildDir+"/")
	cmd.Dir = testenv.Root("integration", "strict")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	return cmd.CombinedOutput()
})

// parseStrictly reads a manifest as its objects' own types, and returns their sorted kinds.
func parseStrictly(t *testing.T, manifest string) (kinds string, err error) {
	t.Helper()
	if output, err := buildStrict(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	cmd := exec.Command(filepath.Join(buildDir, "strict"))
	cmd.Stdin = strings.NewReader(manifest)
	output, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%w: %s", err, output)
	}
	return strings.Join(slices.Sorted(strings.FieldsSeq(string(output))), " "), nil
}

func expectKinds(t *testing.T, manifest, want string) {
	t.Helper()
	kinds, err := parseStrictly(t, manifest)
	testenv.Must(t, err)
	testenv.Equal(t, "kinds", kinds, want)
}

func chart(path ...string) string {
	return testenv.Root("deploy", "helm", "weir", filepath.Join(path...))
}

// helm runs a command on the chart, with no cluster to reach.
func helm(t *testing.T, args ...string) (output string, ok bool) {
	p := testenv.Start(t, []string{"HOME=" + t.TempDir()}, testenv.Tool("helm"), append(args, chart())...)
	ok = p.Wait(t) == 0
	return p.String(), ok
}

func render(t *testing.T, args ...string) string {
	t.Helper()
	output, ok := helm(t, append([]string{"template", "weir", "--namespace", "limits"}, args...)...)
	if !ok {
		t.Fatal(output)
	}
	return output
}

func clusterWithRedis(t *testing.T) cluster {
	return cluster{secrets: map[string]files{"weir": {"redis-url": testenv.StartRedis(t).URL()}}}
}

func TestChartWithEveryOption(t *testing.T) {
	values := []string{
		"--values", example("kubernetes", "weir-values.yaml"),
		"--set-file", "policy=" + example("policy.yaml"),
		"--set", "extraArgs={" + patient + "}",
	}
	if output, ok := helm(t, append([]string{"lint", "--strict"}, values...)...); !ok {
		t.Error(output)
	}
	manifest := render(t, values...)
	expectKinds(t, manifest, "ConfigMap Deployment HorizontalPodAutoscaler NetworkPolicy PodDisruptionBudget "+
		"PrometheusRule Service ServiceMonitor")
	testenv.Contains(t, manifest, "--replicas=3\n", "minReplicas: 3\n",
		`absent(weir_build_info{namespace="limits",service="weir"})`)
	testenv.Omits(t, manifest, " replicas:", "prometheus.io/scrape")

	shared := clusterWithRedis(t)
	for replica, want := range []int{5, 0} {
		p := startPod(t, manifest, shared)
		testenv.Equal(t, "probes", p.awaitProbes(t), 2)
		testenv.Equal(t, "the Service's gRPC port", p.ports["grpc"], p.grpc)
		testenv.Equal(t, fmt.Sprint("logins through replica ", replica),
			passes(t, p.dial(t, nil), 6, "ip=192.0.2.1 method=POST path=/auth/login"), want)
	}

	for _, o := range documentsOf[struct {
		Kind string
		Spec yaml.Node
	}](t, manifest) {
		if o.Kind == "PrometheusRule" {
			rules, err := yaml.Marshal(&o.Spec)
			testenv.Must(t, err)
			promtool := testenv.Start(t, nil, testenv.Tool("promtool"), "check", "rules", tempFile(t, string(rules)))
			testenv.Equal(t, "promtool's exit code", promtool.Wait(t), 0)
		}
	}
}

func TestChartWithAConfigMapAndNoRedis(t *testing.T) {
	manifest := render(t, "--set", "existingConfigMap=own,replicas=1,podDisruptionBudget.enabled=false",
		"--set", "podLabels.team=edge,priorityClassName=high,nodeSelector.pool=edge,tolerations[0].operator=Exists",
		"--set", "extraEnv[0].name=WEIR_LOG_LEVEL,extraEnv[0].value=info")
	expectKinds(t, manifest, "Deployment Service")
	testenv.Contains(t, manifest, " replicas: 1\n", "--replicas=1\n", "team: edge", "priorityClassName: high")

	p := startPod(t, manifest, cluster{configMaps: map[string]files{"own": {"a.yaml": fivePerUser}}})
	testenv.Equal(t, "probes", p.awaitProbes(t), 2)
	testenv.Equal(t, "allowed", passes(t, p.dial(t, nil), 6, "user=a"), 5)
	p.project(t, "/etc/weir", files{"a.yaml": "{domain: api, rules: [{name: a, limits: 1/hour}]}"})
	p.awaitMetric(t, `weir_config_reloads_total{result="success"} 2`)
	testenv.Equal(t, "allowed after an edit", passes(t, p.dial(t, nil), 6, "user=b"), 1)
}

func TestChartNamesAndImage(t *testing.T) {
	digest := "sha256:" + strings.Repeat("a", 64)
	manifest := render(t, "--values", tempFile(t, "image: {repository: r, tag: 20261220, digest: '"+digest+"'}"),
		"--set", "existingConfigMap=own,replicas=1,fullnameOverride=limiter,serviceAccountName=edge")
	expectKinds(t, manifest, "Deployment PodDisruptionBudget Service")
	testenv.Contains(t, manifest, `image: "r:20261220@`+digest, " name: limiter\n", "serviceAccountName: edge")
}

func TestChartRefusesWhatWouldNotLimit(t *testing.T) {
	const valid = "existingConfigMap=own,redis.existingSecret=weir,"
	for values, want := range map[string]string{
		"redis.existingSecret=weir":                                "exactly one of policy",
		valid + "policy=text":                                      "exactly one of policy",
		"existingConfigMap=own":                                    "each replica would count by itself",
		valid + "networkPolicy.enabled=true":                       "networkPolicy.gateways is empty",
		valid + "extraArgs={--replicas=9}":                         "which the chart sets",
		"redis.existingSecret=weir,policy=p.yaml":                  "as from --set-file",
		valid + "extraEnv[0].name=WEIR_LOG_FORMAT":                 "would override",
		valid + "autoscaling.enabled=true,resources.requests=null": "resources.requests.cpu",
		valid + "networkPolicy.enabled=true,networkPolicy.gateways[0].ipBlock.cidr=10.0.0.0/8," +
			"serviceMonitor.enabled=true": "networkPolicy.scrapers is empty",
		valid + "replicaCount=3": "replicaCount",
		valid + "replicas=0":     "replicas",
		valid + "autoscaling.enabled=true,autoscaling.minReplicas=9": "below minReplicas",
	} {
		output, ok := helm(t, "template", "--set", values, "weir")
		testenv.Equal(t, values+" renders", ok, false)
		testenv.Contains(t, output, want)
	}
}

func TestChartIsInStep(t *testing.T) {
	testenv.ExpectLines(t, testenv.ReadFile(t, chart("Chart.yaml")),
		"version: "+version.Number, "appVersion: "+version.Number)
	// A chart can read only its own files.
	testenv.Equal(t, "the chart's alerts", testenv.ReadFile(t, chart("alerts.yaml")),
		testenv.ReadFile(t, testenv.Root("deploy", "alerts.yaml")))
}

func TestKubernetesManifest(t *testing.T) {
	manifest := testenv.ReadFile(t, testenv.Root("deploy", "kubernetes.yaml"))
	expectKinds(t, manifest, "ConfigMap Deployment PodDisruptionBudget Service")
	p := startPod(t, manifest, clusterWithRedis(t))
	testenv.Contains(t, p.Image, version.Number)
	testenv.Equal(t, "probes", p.awaitProbes(t), 2)
	testenv.Equal(t, "allowed", passes(t, p.dial(t, nil), 3, "user=a"), 3)
	testenv.Contains(t, p.get(t, "/metrics").body, "weir_redis_up")
}
