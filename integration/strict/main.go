// Command strict reads Kubernetes manifests on standard input, and fails unless
// each parses, with no unknown field, as the type that its own project publishes.
//
// It is a module by itself, which keeps those projects out of Weir's dependencies.
package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	gatewayv1alpha1 "github.com/envoyproxy/gateway/api/v1alpha1"
	contourv1alpha1 "github.com/projectcontour/contour/apis/projectcontour/v1alpha1"
	contourconfig "github.com/projectcontour/contour/pkg/config"
	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	istiov1alpha3 "istio.io/api/networking/v1alpha3"
	istiosecurity "istio.io/api/security/v1beta1"
	appsv1 "k8s.io/api/apps/v1"
	autoscalingv2 "k8s.io/api/autoscaling/v2"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	k8syaml "k8s.io/apimachinery/pkg/util/yaml"
	k8sjson "sigs.k8s.io/json"
	"sigs.k8s.io/yaml"
)

// checks are by apiVersion and kind. Each takes an object as JSON.
var checks = map[string]func([]byte) error{
	"v1 ConfigMap":                                    checkConfigMap,
	"v1 Service":                                      check[corev1.Service],
	"apps/v1 Deployment":                              check[appsv1.Deployment],
	"autoscaling/v2 HorizontalPodAutoscaler":          check[autoscalingv2.HorizontalPodAutoscaler],
	"networking.k8s.io/v1 NetworkPolicy":              check[networkingv1.NetworkPolicy],
	"policy/v1 PodDisruptionBudget":                   check[policyv1.PodDisruptionBudget],
	"monitoring.coreos.com/v1 ServiceMonitor":         check[monitoringv1.ServiceMonitor],
	"monitoring.coreos.com/v1 PrometheusRule":         check[monitoringv1.PrometheusRule],
	"networking.istio.io/v1alpha3 EnvoyFilter":        checkIstio(&istiov1alpha3.EnvoyFilter{}),
	"security.istio.io/v1 RequestAuthentication":      checkIstio(&istiosecurity.RequestAuthentication{}),
	"gateway.envoyproxy.io/v1alpha1 SecurityPolicy":   check[gatewayv1alpha1.SecurityPolicy],
	"projectcontour.io/v1alpha1 ExtensionService":     check[contourv1alpha1.ExtensionService],
	"gateway.envoyproxy.io/v1alpha1 EnvoyPatchPolicy": check[gatewayv1alpha1.EnvoyPatchPolicy],
}

func main() {
	log.SetFlags(0)
	documents := k8syaml.NewYAMLReader(bufio.NewReader(os.Stdin))
	for {
		document, err := documents.Read()
		if errors.Is(err, io.EOF) {
			return
		}
		if err == nil {
			err = checkDocument(document)
		}
		if err != nil {
			log.Fatalf("%v in:\n%s", err, document)
		}
	}
}

// checkDocument prints the document's kind.
func checkDocument(document []byte) error {
	object, err := yaml.YAMLToJSONStrict(document)
	if err != nil {
		return err
	}
	var meta metav1.TypeMeta
	if err := json.Unmarshal(object, &meta); err != nil {
		return err
	}
	checkObject, known := checks[meta.APIVersion+" "+meta.Kind]
	if !known {
		return fmt.Errorf("unknown type %q %q", meta.APIVersion, meta.Kind)
	}
	fmt.Println(meta.Kind)
	return checkObject(object)
}

// parse is as strict as the API server, for which case matters too.
func parse[T any](object []byte) (parsed T, err error) {
	faults, err := k8sjson.UnmarshalStrict(object, &parsed)
	return parsed, errors.Join(append(faults, err)...)
}

func check[T any](object []byte) error {
	_, err := parse[T](object)
	return err
}

// checkIstio does without Istio's own decoder, which allows unknown fields.
func checkIstio(spec proto.Message) func([]byte) error {
	type resource struct {
		metav1.TypeMeta `json:",inline"`
		Metadata        metav1.ObjectMeta `json:"metadata"`
		Spec            json.RawMessage   `json:"spec"`
	}
	return func(object []byte) error {
		parsed, err := parse[resource](object)
		if err != nil {
			return err
		}
		return protojson.Unmarshal(parsed.Spec, spec)
	}
}

func checkConfigMap(object []byte) error {
	configMap, err := parse[corev1.ConfigMap](object)
	text, isContours := configMap.Data["contour.yaml"]
	if err != nil || !isContours {
		return err
	}
	parameters, err := contourconfig.Parse(strings.NewReader(text))
	if err != nil {
		return err
	}
	return parameters.Validate()
}
