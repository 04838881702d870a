export PATH := $(PATH):$(CURDIR)/.tools/bin

.PHONY: help build run demo tools test lint smoke bench dist clean

help: ## List the targets
	@sed -n 's/^\([a-z]*\):.*## /\1\t/p' Makefile | expand -t 8

build: ## Build envoy-rls, kong-plugin and weirctl into bin/
	CGO_ENABLED=0 go build -trimpath -o bin/ ./cmd/...

run: build ## Run the server on the example policy, with counters in memory
	bin/envoy-rls --config examples/policy.yaml

demo: build ## Run Envoy, Weir and an upstream on loopback
	@scripts/install-tools.sh envoy curl
	@scripts/demo.sh

tools: ## Install what the tests need
	@scripts/install-tools.sh gcc curl redis-server valkey-server envoy chromium promtool helm

test: tools ## Run every test, with the race detector
	go test -race -vet=off -count=1 ./...
	WEIR_TEST_REDIS=valkey-server go test -race -vet=off -count=1 ./pkg/redisstore ./internal/core/keeper

# With the settings of a release build, whose compiled packages it then reuses.
lint: export CGO_ENABLED := 0
lint: export GOFLAGS := $(shell go env GOFLAGS) -trimpath
lint: ## Run go vet, golangci-lint and actionlint
	@scripts/install-tools.sh golangci-lint actionlint shellcheck
	go vet ./...
	env golangci-lint run ./...
	cd integration/strict && go vet ./... && golangci-lint run ./...
	env actionlint .github/workflows/*.yaml

smoke: ## Check a running Envoy and Kong (ENVOY_URL, KONG_URL)
	@scripts/smoke.sh

bench: build ## Measure the server; BENCH passes arguments, such as BENCH=-help
	@scripts/install-tools.sh redis-server
	go run ./bench $(BENCH)

dist: ## Build the release archives into dist/
	scripts/dist.sh

clean: ## Remove what the other targets made
	rm -rf bin dist .tools
