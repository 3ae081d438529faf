# `make help` lists the targets.

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
LDFLAGS := $(if $(VERSION),-X github.com/prometheus/common/version.Version=$(VERSION:v%=%))
GET := internal/tools/get
FAKETIME := $(if $(filter Linux,$(shell uname)),faketime)
TEST_PROGRAMS := redis-server redis-cli prometheus prometheus2 promtool alertmanager versitygw chromium $(FAKETIME)
LINT_PROGRAMS := golangci-lint
NEW_SEED := $(shell date +%s)

export PATH := $(CURDIR)/.tools/bin:$(PATH)

.PHONY: build run test race lint compat chaos tools clean help

build: ## Write bin/redband
	go build -ldflags='$(LDFLAGS)' -o bin/redband ./cmd/redband

run: build bin/redis-server ## Serve on 127.0.0.1:9201; more flags go in ARGS
	@exec bin/redband serve $(ARGS)

# redband looks for redis-server beside itself, so bin/redband then runs from anywhere.
bin/redis-server:
	@$(GET) redis-server
	@mkdir -p bin && ln -sf ../.tools/bin/redis-server $@

# -count=1, because Go's test cache does not see a change in the redband that a test builds and starts.
test: bin/redis-server ## Get the programs that the tests need, and run them all
	@$(GET) $(TEST_PROGRAMS)
	CHAOS_SEED=$(or $(SEED),$(NEW_SEED)) go test -count=1 $(TESTFLAGS) ./...

# The detector makes code ten times slower, so of `store` itself it gets only the tests in which goroutines meet.
RACE_PACKAGES := $(addprefix ./store/internal/,cold compact/... ingest journal objstore partition read redisdb) ./adapter/tenant ./query/rules
RACE_TESTS := ReplicasRace|RunningReplicasPutBack|ReplayUndoes|WritesWhileTheColdStore|TenantsComeBack|BackupThatStalls|WhileItServes

race: bin/redis-server ## Run the tests of concurrent code under the race detector; needs a C compiler
	@$(GET) $(TEST_PROGRAMS)
	go test -count=1 -race -vet=off $(RACE_PACKAGES)
	go test -count=1 -race -vet=off -run='$(RACE_TESTS)' ./store

lint: page-check ## Check the Go code, tests included, and the types of the page's script
	@$(GET) $(LINT_PROGRAMS)
	go vet ./...
	@# Prometheus's rules and OTLP packages import its config, and with that the clouds' credential libraries.
	@if go list -deps ./cmd/redband | grep -E '/prometheus/(storage/remote|web/api/v1|discovery/install)$$|^k8s.io/api/|/resourcemanager/|aws-sdk-go-v2/service/(s3|ec2)'; then \
		echo 'These packages and their many modules must stay out of the binary: `go mod why` finds the import that brought them.'; exit 1; fi
	.tools/bin/golangci-lint run ./...

compat: bin/redis-server ## Check that no exported name, flag, route or metric of the last release is gone
	go test -count=1 -vet=off ./internal/compat

chaos: bin/redis-server ## Run the fault tests for long; SEED=n repeats a run's choices, FAULTS=n and ROUNDS=n set its length
	@$(GET) redis-cli versitygw $(FAKETIME)
	go test -count=1 -v -timeout=0 ./internal/chaos -chaos.rounds=$(or $(ROUNDS),40) -chaos.faults=$(or $(FAULTS),1000) -chaos.seed=$(or $(SEED),$(NEW_SEED))

tools: ## Get the programs that test and lint need, all at once
	@$(GET) $(TEST_PROGRAMS) $(LINT_PROGRAMS)

clean: ## Remove what was built and unpacked; the data directory stays
	rm -rf bin dist .tools

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-11s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

-include $(wildcard deploy/*.mk cmd/*/*.mk internal/*/*.mk)
