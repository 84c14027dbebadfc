name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  all:
    name: Lint and test on Debian
    runs-on: ubuntu-latest
    container:
      image: golang:1.26-bookworm
      options: --privileged # the servers of Debian unstable run in root directories of their own, which need mounts
    timeout-minutes: 60 # 45 for .ci/run, and the rest for release-check
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the checks of compatibility need the released commit
          persist-credentials: false
      - run: git config --global --add safe.directory '*' # the runner's user owns the checkout
      - run: bash .ci/run
      - run: make release-check

  servers:
    name: ${{ matrix.image }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - { store: pgstore, variable: ONCEWARD_TEST_POSTGRES_IMAGE, image: "postgres:14" }
          - { store: pgstore, variable: ONCEWARD_TEST_POSTGRES_IMAGE, image: "postgres:15" }
          - { store: pgstore, variable: ONCEWARD_TEST_POSTGRES_IMAGE, image: "postgres:16" }
          - { store: pgstore, variable: ONCEWARD_TEST_POSTGRES_IMAGE, image: "postgres:17" }
          - { store: pgstore, variable: ONCEWARD_TEST_POSTGRES_IMAGE, image: "postgres:18" }
          - { store: mysqlstore, variable: ONCEWARD_TEST_MYSQL_IMAGE, image: "mysql:8.0" }
          - { store: mysqlstore, variable: ONCEWARD_TEST_MYSQL_IMAGE, image: "mysql:8.4" }
          - { store: mysqlstore, variable: ONCEWARD_TEST_MYSQL_IMAGE, image: "mariadb:10.11" }
          - { store: mysqlstore, variable: ONCEWARD_TEST_MYSQL_IMAGE, image: "mariadb:11" }
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-go@v5
        with:
          go-version: 1.26.x
      - name: Install PgBouncer, and the servers that some tests start for themselves
        run: sudo .ci/install pgbouncer ${{ matrix.store == 'pgstore' && 'postgresql' || 'mariadb-server' }}
      - run: ${{ matrix.variable }}=${{ matrix.image }} go test -count=1 -timeout 20m ./${{ matrix.store }}
        env:
          ONCEWARD_TEST_CONTAINERS: "1"
