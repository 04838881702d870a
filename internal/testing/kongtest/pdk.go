package kongtest

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"path"
	"strings"

	"github.com/Kong/go-pdk/bridge"
	protocol "github.com/Kong/go-pdk/server/kong_plugin_protocol"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"
)

// errExited is how a request ends when the plugin answers it. Kong hangs up.
var errExited = errors.New("exited")

var tiers = map[string]string{"alice": "free", "bob": "pro", "carol": "enterprise", "billing": "internal"}

// Groups are the consumers' ACL groups.
var Groups = map[string][]string{"alice": {"beta", "gold"}, "bob": {"silver"}}

// UnnamedRoute is the id of the route for unnamed.test. It has no name and no
// service, and a pre-function of its own that hides the global one.
const UnnamedRoute = "6f3a1c52-0000-4000-8000-000000000001"

type request struct {
	peer *Peer
	w    *response
	*http.Request
	shared map[string]*structpb.Value
}

// A response notes what the log phase can ask of it.
type response struct {
	http.ResponseWriter
	status, size int
}

func (r *response) WriteHeader(status int) {
	r.status = status
	r.ResponseWriter.WriteHeader(status)
}

func (r *response) Write(b []byte) (int, error) {
	r.size += len(b)
	return r.ResponseWriter.Write(b)
}

func (r *request) answerCalls(l *link) error {
	for {
		method, err := l.read()
		if err != nil || len(method) == 0 {
			return err
		}
		arguments, err := l.read()
		if err != nil {
			return err
		}
		fmt.Fprintln(&r.peer.Calls, string(method))
		if l.in.Buffered() > 0 {
			r.peer.Pipelined.Add(1)
		}
		reply, err := r.answer(string(method), arguments)
		if err != nil {
			return err
		}
		frame, err := proto.Marshal(reply)
		if err := errors.Join(err, l.write(frame)); err != nil {
			return err
		}
	}
}

// text sends bytes as they are, UTF-8 or not, as Kong does.
func text(s string) proto.Message { return bridge.WrapByteString([]byte(s)) }

func (r *request) answer(method string, arguments []byte) (proto.Message, error) {
	var name protocol.String
	user := strings.TrimPrefix(r.Header.Get("Apikey"), "demo-")
	known := isAuthenticated(r.Host) && tiers[user] != ""
	switch method {
	case "kong.client.get_forwarded_ip":
		ip, _, err := net.SplitHostPort(r.RemoteAddr)
		return text(ip), err
	case "kong.client.get_consumer":
		if known {
			return &protocol.Consumer{
				Id:       "id-" + user,
				Username: user,
				Tags:     []string{"other", "tier:" + tiers[user]},
			}, nil
		} else if isAuthenticated(r.Host) {
			return &protocol.Consumer{Id: "id-anonymous", Username: "anonymous"}, nil
		}
	case "kong.client.get_credential":
		if known {
			return &protocol.AuthenticatedCredential{Id: "credential-" + user}, nil
		}
	case "kong.router.get_route":
		return r.route(), nil
	case "kong.router.get_service":
		if key := r.route().GetService(); key != nil {
			return &protocol.Service{Id: key.GetId(), Name: strings.TrimPrefix(key.GetId(), "id-")}, nil
		}
	case "kong.request.get_http_version":
		return &protocol.Number{V: float64(r.ProtoMajor) + float64(r.ProtoMinor)/10}, nil
	case "kong.request.get_method":
		return text(r.Method), nil
	case "kong.request.get_host":
		return text(r.Host), nil
	case "kong.request.get_path":
		return text(path.Clean(r.URL.Path)), nil
	case "kong.request.get_path_with_query":
		return text(r.RequestURI), nil
	case "kong.request.get_header":
		err := proto.Unmarshal(arguments, &name)
		if name.GetV() == "X-Consumer-Groups" && known {
			return text(strings.Join(Groups[user], ", ")), err
		} else if name.GetV() == "X-Consumer-Groups" && r.Host != "unnamed.test" {
			return nil, err // The pre-function has cleared it.
		}
		return text(r.Header.Get(name.GetV())), err
	case "kong.ctx.shared.get":
		if err := proto.Unmarshal(arguments, &name); name.GetV() == "weir_groups" {
			return structpb.NewBoolValue(r.Host != "unnamed.test"), err
		}
		if value := r.shared[name.GetV()]; value != nil {
			return value, nil
		}
		// The tests' Kong copies this header there, as a number.
		var number float64
		if _, err := fmt.Sscan(r.Header.Get("X-Shared"), &number); err == nil && name.GetV() == "n" {
			return structpb.NewNumberValue(number), nil
		}
	case "kong.log.err", "kong.log.warn":
		var line structpb.ListValue
		err := proto.Unmarshal(arguments, &line)
		fmt.Fprintln(&r.peer.Log, line.AsSlice()...)
		return nil, err
	case "kong.response.set_headers":
		var headers structpb.Struct
		err := proto.Unmarshal(arguments, &headers)
		r.setHeaders(&headers)
		return nil, err
	case "kong.response.exit":
		return nil, r.exit(arguments)
	default:
		return r.answerForReports(method, arguments)
	}
	return nil, nil
}

// answerForReports takes the calls that concern the upstream and its response.
func (r *request) answerForReports(method string, arguments []byte) (proto.Message, error) {
	switch method {
	case "kong.ctx.shared.set":
		var pair protocol.KV
		err := proto.Unmarshal(arguments, &pair)
		r.shared[pair.GetK()] = pair.GetV()
		return nil, err
	case "kong.service.request.set_headers":
		var headers structpb.Struct
		err := proto.Unmarshal(arguments, &headers)
		for name, values := range bridge.UnwrapHeaders(&headers) {
			r.Header[http.CanonicalHeaderKey(name)] = values
		}
		return nil, err
	case "kong.response.get_status":
		return &protocol.Int{V: int32(r.w.status)}, nil
	case "kong.response.get_header":
		var name protocol.String
		err := proto.Unmarshal(arguments, &name)
		return text(r.w.Header().Get(name.GetV())), err
	case "kong.log.serialize":
		return text(fmt.Sprintf(`{"response":{"size":%d}}`, r.w.size)), nil
	}
	return nil, fmt.Errorf("unexpected call %q", method)
}

func (r *request) route() *protocol.Route {
	route := &protocol.Route{Id: "id-" + r.Host, Name: r.Host, Service: &protocol.ServiceKey{Id: "id-rest"}}
	switch r.Host {
	case "unnamed.test":
		return &protocol.Route{Id: UnnamedRoute}
	case "service.test":
		route.Service.Id = "id-scoped"
	case "route.test", "auth.test":
	default:
		route.Id, route.Name = "id-open", "open"
	}
	return route
}

func (r *request) setHeaders(headers *structpb.Struct) {
	for name, values := range bridge.UnwrapHeaders(headers) {
		r.w.Header()[http.CanonicalHeaderKey(name)] = values
	}
}

func (r *request) exit(arguments []byte) error {
	var exit protocol.ExitArgs
	if err := proto.Unmarshal(arguments, &exit); err != nil {
		return err
	}
	r.setHeaders(exit.GetHeaders())
	r.w.WriteHeader(int(exit.GetStatus()))
	_, _ = r.w.Write(exit.GetBody())
	return errExited
}
