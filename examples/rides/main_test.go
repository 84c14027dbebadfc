package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/onceward/onceward/internal/testrig/testdb"
)

func TestMain(m *testing.M) {
	if os.Getenv(replicaVariable) == "" {
		testdb.Main(m)
	} else if err := serveReportingBoundaries(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// engines gives the URL of an empty database on each.
var engines = map[string]func(testing.TB) string{
	"postgres": testdb.Postgres,
	"mysql":    func(t testing.TB) string { return testdb.MySQLURL(testdb.MySQL(t)) },
	"sqlite":   func(t testing.TB) string { return "sqlite:" + filepath.Join(t.TempDir(), "rides.db") },
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestTheDemoPassesItsOwnChecksOnAServer(t *testing.T) {
	t.Parallel()
	for _, engine := range []string{"postgres", "mysql"} {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			var out strings.Builder
			err := run(t.Context(), &out, engines[engine](t), false)
			if err != nil || strings.Count(out.String(), "1 ride, 1 charge, 1 receipt") != 4 ||
				!strings.Contains(out.String(), "no ride, 1 charge, 1 refund") || !strings.Contains(out.String(), "on "+engine) {
				t.Errorf("%v\n%s", err, &out)
			}
		})
	}
}

func TestWithNoDatabaseTheDemoRunsAndItsCurlLinesWork(t *testing.T) {
	t.Parallel()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	printed, out := io.Pipe()
	ended := make(chan error, 1)
	go func() {
		ended <- run(ctx, out, "", true)
		_ = out.Close()
	}()
	var lines []string
	for scanner := bufio.NewScanner(printed); len(lines) < 2 && scanner.Scan(); {
		if strings.HasPrefix(scanner.Text(), "  curl ") {
			lines = append(lines, scanner.Text())
		}
	}
	if len(lines) < 2 {
		t.Fatal("no curl lines:", <-ended)
	}
	// The machine may have no curl, so send what each line says.
	curl := regexp.MustCompile(`^  curl -i (\S+) -H '(\S+): (\S+)' -H '(\S+): (\S+)' --json '(.+)'$`)
	for i, want := range []answer{{status: 201}, {status: 201, replayed: true}, {status: 422}} {
		part := curl.FindStringSubmatch(lines[i/2])
		if part == nil {
			t.Fatal("malformed:", lines[i/2])
		}
		got, err := post(ctx, part[1], http.Header{part[2]: {part[3]}, part[4]: {part[5]}}, []byte(part[6]))
		if err != nil || got.status != want.status || got.replayed != want.replayed {
			t.Errorf("%s: got %+v, %v; want %+v", lines[i/2], got, err, want)
		}
	}
	stop()
	check(t, <-ended)
}

func TestTheAuditNoticesASecondCharge(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	w, err := newWorld(ctx, engines["sqlite"](t))
	check(t, err)
	defer w.close()
	server := httptest.NewServer(w.partners)
	defer server.Close()
	client := partnerClient(server.URL)

	charge, err := client.charge(ctx, "first", ride{ID: "r", Rider: "ada"})
	check(t, err)
	check(t, client.mail(ctx, "job", []byte(`{"id":"r","rider":"ada","charge":"`+charge+`"}`)))
	_, err = w.db.ExecContext(ctx, "INSERT INTO example_rides (id, rider, charge) VALUES ('r', 'ada', ?)", charge)
	check(t, err)
	check(t, w.audit(ctx, "ada"))

	_, err = client.charge(ctx, "second", ride{ID: "r", Rider: "ada"})
	check(t, err)
	if err := w.audit(ctx, "ada"); err == nil || !strings.Contains(err.Error(), "2 charges") {
		t.Errorf("the audit said %v", err)
	}
}
