package descriptors_test

import (
	"context"
	"fmt"
	"log"

	"github.com/weir-limiter/weir/pkg/descriptors"
	"github.com/weir-limiter/weir/pkg/engine"
)

const policyText = `
domain: api
rules:
  - name: login
    match: {path: /login}
    by: ip
    limits: [2/minute]
`

func mustLoad() *descriptors.Config {
	files := []descriptors.File{{Name: "policy.yaml", Text: []byte(policyText)}}
	config, err := descriptors.Parse(files, descriptors.Options{})
	if err != nil {
		log.Fatal(err)
	}
	return config
}

func request(ip, path string) *descriptors.Call {
	entries := []descriptors.Entry{
		{Key: descriptors.AttrIP, Value: ip},
		{Key: descriptors.AttrPath, Value: path},
	}
	return &descriptors.Call{Domain: "api", Descriptors: []descriptors.Descriptor{{Entries: entries}}}
}

// A configuration turns a request into checks, and a store decides them.
func Example() {
	config := mustLoad()
	store := engine.NewMemory(engine.MemoryOptions{})

	var plan descriptors.Plan
	for range 3 {
		if err := config.Plan(request("192.0.2.7", "/login"), &plan); err != nil {
			log.Fatal(err)
		}
		decision, err := store.Decide(context.Background(), plan.Checks)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(plan.Matches[0].Rule.Name, plan.Allows(decision))
	}
	// Output:
	// login true
	// login true
	// login false
}

func ExampleConfig_Explain() {
	explanation, err := mustLoad().Explain(request("192.0.2.7", "/search"))
	if err != nil {
		log.Fatal(err)
	}
	for _, rule := range explanation.Rules {
		fmt.Printf("%s: %s\n", rule.Name, rule.Reason)
	}
	// Output:
	// login: path is /search, not /login
}

// Every problem is reported at once, with its file and line.
func ExampleParse() {
	text := "domain: api\nrules:\n  - {name: login, limts: [2/minute]}\n  - {name: search, limits: [many]}\n"
	_, err := descriptors.Parse([]descriptors.File{{Name: "policy.yaml", Text: []byte(text)}}, descriptors.Options{})
	fmt.Println(err)
	// Output:
	// policy.yaml:3: unknown key "limts" in a rule; did you mean "limits"?
	// policy.yaml:4: rate is "many"; expected COUNT/PERIOD, such as 100/minute or 30/10s
}
