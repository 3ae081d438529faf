# Included by the Makefile at the top, from where its paths count.

PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

.PHONY: demo dist dist-check page-check

demo: build bin/redis-server ## Run redband and a Prometheus, with 90 days of generated history
	@$(GET) prometheus
	go build -o bin/demo ./internal/demo
	@exec bin/demo $(ARGS)

dist: ## Write archives and Debian packages to dist/, for each of PLATFORMS
	deploy/release/build '$(VERSION)' $(PLATFORMS)

dist-check: ## As root on Debian: run the package in dist/, and a build of a fresh clone, outside the checkout
	@$(GET) prometheus
	deploy/release/check $(GIT_URL)

page-check: ## Check the types of the page's script; needs npm
	npm exec --yes --package=typescript@5.9.3 -- tsc --project adapter/page
