# docs/contributing.md describes the targets.

MODULES  := . internal/compat internal/testrig/container
TOOL     := go tool -modfile="$(CURDIR)/internal/tools/go.mod"
STORES   := ./pgstore ./mysqlstore ./sqlitestore
# The SQLite driver is translated C, which pointer checks slow down. Leaving it out of
# the race detector too would be faster, but gives false reports in the standard library.
RACE     := -race -gcflags='modernc.org/...=-d=checkptr=0'
TAGS     := citus,mixed,release,torture
CITUS    := TESTCONTAINERS_HOST_OVERRIDE=$${TESTCONTAINERS_HOST_OVERRIDE-127.0.0.1} go test -tags citus -vet=off -count=1 -p 1 -parallel 4 -timeout 40m
FUZZTIME ?= 20s
GOTEST   := go test -vet=off -count=1 -parallel 6 -timeout 30m

# The servers of Debian unstable are installed under ROOTS. Each of these settings makes the tests start one of them.
ROOTS       ?= /var/cache/onceward
POSTGRES_18 := ONCEWARD_TEST_POSTGRES_ROOT=$(ROOTS)/postgres
ORACLE      := ONCEWARD_TEST_MYSQL_ROOT=$(ROOTS)/mysql
MARIADB_11  := ONCEWARD_TEST_MARIADB_ROOT=$(ROOTS)/mariadb ONCEWARD_TEST_MYSQL_ROOT=
# The go command fetches this toolchain as it does a module.
NEWEST_GO   := GOTOOLCHAIN=go1.27.3

# For machines that can pull no image, so the reaper is off too: testdb removes its own containers.
CONTAINERS := ONCEWARD_TEST_CONTAINERS=1 TESTCONTAINERS_RYUK_DISABLED=true TESTCONTAINERS_HOST_OVERRIDE=127.0.0.1 \
	ONCEWARD_TEST_POSTGRES_URL= ONCEWARD_TEST_MYSQL_URL= ONCEWARD_TEST_POSTGRES_IMAGE=onceward-test/postgres

# each runs a command in every module, and fails at the end if it failed in any.
each = failed=; for module in $(MODULES); do (cd $$module && $(1)) || failed=1; done; test -z "$$failed"

.NOTPARALLEL:
.PHONY: test test-all test-newest test-mixed test-citus torture-citus lint generate torture torture-million bench fuzz test-containers release-check fresh-check servers newest-servers

test: servers
	$(call each,$(GOTEST) -short ./...)

# The race detector would triple the cost of repeating the conformance suite on every setting, so it gets the stores' quick tests.
# Under it a program sleeps for a second as it exits, unless it is told not to, and some tests start hundreds.
test-all: export CGO_ENABLED = 1
test-all: export GORACE = atexit_sleep_ms=0
test-all: servers
	$(call each,$(GOTEST) $(RACE) $$(go list ./... | grep -vF $(STORES:./%=-e /%)))
	$(GOTEST) $(RACE) -short $(STORES)
	$(GOTEST) $(STORES)

test-newest: newest-servers
	$(call each,$(NEWEST_GO) $(POSTGRES_18) $(ORACLE) $(GOTEST) ./...)
	$(NEWEST_GO) $(POSTGRES_18) $(MARIADB_11) $(GOTEST) ./mysqlstore

test-mixed: servers
	@.ci/install git
	go test -tags mixed -vet=off -count=1 -parallel 6 -timeout 10m ./internal/testrig/mixed

# One package at a time, as each may start three containers.
test-citus: servers
	$(CITUS) -run '^TestCitus' ./pgstore ./cmd/onceward
	$(CITUS) -run '/^citus$$' ./internal/bound ./cmd/onceward

torture-citus:
	go test -tags citus,torture -vet=off -count=1 -timeout 20m -v -run 'Citus.*Killed' ./pgstore

# The linters run on the newest Go, as only that one compiles every file.
lint:
	@.ci/install git
	$(call each,go build -o /dev/null ./... && go vet -tags $(TAGS) ./...)
	$(call each,$(NEWEST_GO) $(TOOL) golangci-lint run --allow-serial-runners ./...)
	$(call each,go mod tidy -diff)
	$(TOOL) sqlc diff
	.ci/api

generate:
	$(TOOL) sqlc generate

torture: newest-servers
	@.ci/install galera-4 rsync
	$(POSTGRES_18) $(ORACLE) go test -tags torture -count=1 -timeout 90m -v ./internal/testrig/torture/...
	$(ORACLE) go test -count=1 -run CodeCannotTell ./internal/bound -programs 100

torture-million: newest-servers
	$(POSTGRES_18) $(ORACLE) ONCEWARD_TORTURE_REQUESTS=1000000 ONCEWARD_TORTURE_THRIFTY=1 \
	go test -tags torture -count=1 -timeout 3h -v -run LongRun ./internal/testrig/torture

bench: servers
	cd internal/compat && go run ./bench $(BENCHFLAGS)

fuzz:
	@grep -rHo --include='*_test.go' '^func Fuzz[[:alnum:]_]*' . | while IFS=': ' read -r file _ name; do \
		echo "$$name in $${file%/*}"; \
		go -C "$${file%/*}" test -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) </dev/null || exit; \
	done

test-containers: servers
	internal/testrig/testdb/images/build $(ROOTS) postgres mysql mariadb
	$(CONTAINERS) ONCEWARD_TEST_MYSQL_IMAGE=onceward-test/mysql $(GOTEST) -short ./pgstore ./mysqlstore
	$(CONTAINERS) ONCEWARD_TEST_MYSQL_IMAGE=onceward-test/mariadb $(GOTEST) -short ./mysqlstore

release-check: servers
	@.ci/install git
	go test -tags release -count=1 -timeout 20m -v ./internal/testrig/release

fresh-check:
	.ci/fresh

servers:
	@.ci/install gcc postgresql mariadb-server pgbouncer

newest-servers: servers
	@.ci/unstable $(ROOTS) postgres mysql mariadb
