package ctl

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/weir-limiter/weir/internal/operator/envoyconfig"
	"github.com/weir-limiter/weir/internal/operator/inspect"
)

func envoyCommand() *cobra.Command {
	var config configFlags
	var opts envoyconfig.Options
	cmd := &cobra.Command{
		Use:   "envoy --config PATH",
		Short: "Write the gateway's configuration for a policy",
		Long: `Print an Envoy config that sends exactly what a policy reads, or the resources
that make Istio, Contour or Envoy Gateway send it. Envoy knows a request's ip,
method, path and host. Any other attribute needs a source:

  --attribute NAME=jwt:CLAIM                a claim of a verified token
  --attribute NAME=header:HEADER            a request header
  --attribute NAME=metadata:NAMESPACE:KEY   what an earlier filter found
  --attribute NAME=none                     go without it

So does a meter: a response header, metadata or none. Notes go to standard error.`,
		Example: `  weirctl envoy --config policy.yaml --upstream app:8080 > envoy.yaml
  weirctl envoy --config policy.yaml --format istio \
    --attribute user=jwt:sub --attribute tier=jwt:plan | kubectl apply -f -`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 || config.path == "" {
				return errors.New("name the policy with --config PATH, and give no other argument")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := checkFlagsSuit(cmd, opts.Format); err != nil {
				return err
			}
			return printEnvoyConfig(cmd, &config, opts)
		},
	}
	config.add(cmd)
	addEnvoyFlags(cmd, &opts)
	return cmd
}

func addEnvoyFlags(cmd *cobra.Command, o *envoyconfig.Options) {
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar((*string)(&o.Format), "format", string(envoyconfig.Envoy),
		"`NAME`: envoy, istio, contour or envoy-gateway")
	f.StringArrayVar(&o.AttributeSources, "attribute", nil, "where an attribute comes from, as `NAME=SOURCE`")
	f.StringArrayVar(&o.MeterSources, "meter", nil, "where a meter's amount comes from, as `NAME=SOURCE`")
	f.StringArrayVar(&o.WeirAddrs, "weir", nil, "Weir's gRPC `HOST:PORT`; may be repeated (default "+
		envoyconfig.DefaultWeir+", or in Kubernetes "+envoyconfig.DefaultClusterWeir+")")
	f.BoolVar(&o.FailClosed, "fail-closed", false, "refuse requests while Weir cannot be reached")

	f.StringVar(&o.ListenAddr, "listen", envoyconfig.DefaultListen, "envoy: listen on `IP:PORT`")
	f.StringVar(&o.UpstreamAddr, "upstream", envoyconfig.DefaultUpstream, "envoy: send requests to `HOST:PORT`")
	f.Uint32Var(&o.TrustedHops, "trusted-hops", 0, "envoy: there are `N` HTTP proxies in front of it")
	f.StringVar(&o.JWKS, "jwks", "", "envoy: verify tokens with the keys at this `URL`, or in this file")
	f.StringVar(&o.Issuer, "jwt-issuer", "", "envoy: accept only tokens from `ISSUER`")
	f.StringArrayVar(&o.Audiences, "jwt-audience", nil, "envoy: accept only tokens for `AUDIENCE`; may be repeated")
	f.StringArrayVar(&o.CORSOrigins, "cors-origin", nil,
		"envoy: let pages from `ORIGIN`, or from any for *, make calls; may be repeated")

	f.StringVar(&o.Namespace, "namespace", "",
		"istio, envoy-gateway: the gateway's `NAMESPACE` (default istio-system for Istio, else default)")
	f.StringVar(&o.Gateway, "gateway", "", "istio, envoy-gateway: the `NAME` of a Gateway API Gateway")
	f.StringToStringVar(&o.Selector, "selector", nil,
		"istio: the gateway's pods, as `LABEL=VALUE`, in place of istio=ingressgateway")
	f.StringArrayVar(&o.Listeners, "listener", nil, "envoy-gateway: a listener's `NAME`; may be repeated")
	f.StringArrayVar(&o.JWTProviders, "jwt-provider", nil,
		"envoy-gateway: the `NAME` of the SecurityPolicy's JWT provider; may be repeated")
	f.VisitAll(func(flag *pflag.Flag) {
		if flag.Value.Type() == "string" {
			flag.Value = &onlyOnce{Value: flag.Value}
		}
	})
}

// onlyOnce refuses a second value, which among flags that may be repeated would seem to count.
type onlyOnce struct {
	pflag.Value
	isSet bool
}

func (o *onlyOnce) Set(text string) error {
	if o.isSet && text != o.String() {
		return errors.New("the flag takes one value, and already has " + o.String())
	}
	o.isSet = true
	return o.Value.Set(text)
}

// flagsByFormat lists the flags that not every format has.
var flagsByFormat = map[envoyconfig.Format][]string{
	envoyconfig.Envoy: {
		"listen", "upstream", "trusted-hops", "jwks", "jwt-issuer", "jwt-audience", "cors-origin",
	},
	envoyconfig.Istio:        {"namespace", "gateway", "selector"},
	envoyconfig.EnvoyGateway: {"namespace", "gateway", "listener", "jwt-provider"},
}

func checkFlagsSuit(cmd *cobra.Command, format envoyconfig.Format) error {
	if !slices.Contains(envoyconfig.Formats, format) {
		return fmt.Errorf("--format is %q; expected envoy, istio, contour or envoy-gateway", format)
	}
	for _, other := range envoyconfig.Formats {
		for _, flag := range flagsByFormat[other] {
			if cmd.Flags().Changed(flag) && !slices.Contains(flagsByFormat[format], flag) {
				return fmt.Errorf("--%s is for --format %s, and does not apply to %s", flag, other, format)
			}
		}
	}
	return refuseJSON(cmd)
}

func printEnvoyConfig(cmd *cobra.Command, flags *configFlags, opts envoyconfig.Options) error {
	config, err := flags.load()
	if err != nil {
		return err
	}
	domain, err := inspect.ChooseDomain(config, flags.domain)
	if err != nil {
		return err
	}
	for _, warning := range config.Warnings {
		warning.Message = "warning: " + warning.Message
		cmd.PrintErrln(warning)
	}
	text, notes, err := envoyconfig.Generate(domain, opts)
	if err != nil {
		return err
	}
	for _, note := range notes {
		cmd.PrintErrln("note:", note)
	}
	_, err = fmt.Fprint(cmd.OutOrStdout(), text)
	return err
}
