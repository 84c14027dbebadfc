package idem_test

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/janitor"
	"github.com/onceward/onceward/sqlitestore"
)

func TestAWrongSettingIsNamed(t *testing.T) {
	for field, config := range map[string]idem.Config{
		"Scope": {}, "TTL": {TTL: 24}, "Wait": {Wait: -1}, "MaxWaiters": {MaxWaiters: -1}, "Lease": {Lease: time.Millisecond},
		"Timeout": {Timeout: -1}, "StoreTimeout": {StoreTimeout: 5}, "BodyTimeout": {BodyTimeout: -1},
		"Keyring": {Keyring: &keyring.Ring{}}, "InFlightStatus": {InFlightStatus: 200}, "SaveHeaders": {SaveHeaders: []string{"cookie"}},
		"MaxRequestBytes": {MaxRequestBytes: -1}, "MaxStoredBytes": {MaxStoredBytes: 1 << 40}, "MaxResponseBytes": {MaxResponseBytes: -1},
	} {
		_, err := idem.New(sqlitestore.New(nil), config)
		testhttp.WantError(t, err, "Config."+field+" ")
	}
	_, err := idem.New((*sqlitestore.Store)(nil), idem.Config{Scope: idem.SingleCaller})
	testhttp.WantError(t, err, "nil")
}

func TestTheManualHasEverySettingAndCode(t *testing.T) {
	settings, codes := string(must(os.ReadFile("../docs/settings.md"))), string(must(os.ReadFile("../docs/http.md")))
	for _, config := range []reflect.Type{reflect.TypeFor[idem.Config](), reflect.TypeFor[janitor.Config]()} {
		for field := range config.Fields() {
			if !strings.Contains(settings, "`"+field.Name+"`") {
				t.Errorf("settings.md lacks %s.%s", config, field.Name)
			}
		}
	}
	refusals := regexp.MustCompile(`(\d{3}), \w+, "(\w+)"`).FindAllStringSubmatch(string(must(os.ReadFile("problem.go"))), -1)
	if len(refusals) == 0 {
		t.Fatal("found no refusals")
	}
	for _, r := range refusals {
		if !regexp.MustCompile(`\| ` + r[1] + "[^|]*\\| `" + r[2] + "`").MatchString(codes) {
			t.Errorf("http.md lacks %s %s", r[1], r[2])
		}
	}
}

func TestScopesOfHeadersAndCookiesKeepCallersApart(t *testing.T) {
	for header, scope := range map[string]func(*http.Request) (string, error){
		"Authorization": idem.HeaderScope("authorization"), "Cookie": idem.CookieScope("session"),
	} {
		guard, db := newGuard(t, idem.Config{Scope: scope})
		h := guard.Wrap(echo)
		testhttp.Want(t, post(h, "a", "", header, "session=secret-1"), http.StatusOK, false)
		testhttp.Want(t, post(h, "a", "", header, "session=secret-2"), http.StatusOK, false)
		testhttp.Want(t, post(h, "a", "", header, "session=secret-1"), http.StatusOK, true)
		wantProblem(t, post(guard.Wrap(forbidden(t)), "a", "").Result(), http.StatusUnauthorized, "caller_unknown")

		var clear int
		if err := db.QueryRow("SELECT count(*) FROM idempotency_keys WHERE scope LIKE '%secret%'").Scan(&clear); err != nil || clear != 0 {
			t.Errorf("%d scopes hold the credential, %v", clear, err)
		}
	}
}

func TestKeyFingerprintAndScopeMayEachReadTheBody(t *testing.T) {
	word := func(n int) func(*http.Request) (string, error) {
		return func(r *http.Request) (string, error) {
			if words := strings.Fields(string(must(io.ReadAll(r.Body)))); n < len(words) {
				return words[n], nil
			}
			return "", errors.New("too short")
		}
	}
	guard, _ := newGuard(t, idem.Config{Key: word(0), Scope: word(1), Fingerprint: func(r *http.Request) ([]byte, error) {
		text, err := word(2)(r)
		return []byte(text), err
	}})
	h := guard.Wrap(echo)
	testhttp.Want(t, post(h, "", "key ann tea first"), http.StatusOK, false)
	retry := post(h, "", "key ann tea second")
	if testhttp.Want(t, retry, http.StatusOK, true); retry.Body.String() != "key ann tea first" {
		t.Errorf("the handler read %q", retry.Body)
	}
	wantProblem(t, post(h, "", "key ann milk").Result(), http.StatusUnprocessableEntity, "key_reused")
	wantProblem(t, post(h, "", "key ann").Result(), http.StatusBadRequest, "request_unreadable")
	wantProblem(t, post(h, "", "").Result(), http.StatusBadRequest, "key_invalid")
	wantProblem(t, post(h, "", strings.Repeat("k", 256)).Result(), http.StatusBadRequest, "key_invalid")
}

func TestRenderReplacesARefusal(t *testing.T) {
	guard, _ := newGuard(t, idem.Config{RequireKey: true, Render: func(w http.ResponseWriter, _ *http.Request, p *idem.Problem) {
		if errors.Is(p.Err, idem.ErrKeyRequired) {
			http.Error(w, p.Code, http.StatusPreconditionRequired)
		}
	}})
	if w := post(guard.Wrap(forbidden(t)), "", ""); w.Code != http.StatusPreconditionRequired || w.Body.String() != "key_required\n" {
		t.Errorf("got %d %q", w.Code, w.Body)
	}
}

func TestLogsHoldNoBodyOrCredential(t *testing.T) {
	var log bytes.Buffer
	guard, _ := newGuard(t, idem.Config{
		Scope:  func(r *http.Request) (string, error) { return r.Header.Get("Authorization"), nil },
		Logger: slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug})),
	})
	failedCall := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = idem.Call(r.Context(), "charged", func(context.Context, string) (int, error) { return 0, errors.New("secret") })
	})
	failedStep := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, err := idem.Step(r.Context(), guard, "ordered", func(context.Context, *sql.Tx) (int, error) { return 0, errors.New("secret") })
		http.Error(w, err.Error(), http.StatusInternalServerError)
	})
	panics := http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic("secret") })
	for key, h := range map[string]http.Handler{"a": echo, "b": failedCall, "c": failedStep, "d": panics} {
		for _, body := range []string{"secret", "secret", "another secret"} {
			func() {
				defer func() { _ = recover() }()
				post(guard.Wrap(h), key, body, "Authorization", "secret")
			}()
		}
	}
	for _, kind := range []string{"executed", "replayed", "mismatch", "resumed", "failed"} {
		if !strings.Contains(log.String(), "onceward: "+kind) {
			t.Errorf("nothing was logged as %s", kind)
		}
	}
	if strings.Contains(log.String(), "secret") {
		t.Errorf("the log has a secret:\n%s", &log)
	}
}

func TestAFailedDoIsReportedWithoutItsError(t *testing.T) {
	var seen []observe.Event
	guard, _ := newGuard(t, idem.Config{Observer: func(_ context.Context, e observe.Event) { seen = append(seen, e) }})
	_, err := idem.Do(t.Context(), guard, "ann", "a", 0, func(context.Context, int) (int, error) { return 0, io.EOF })
	if !errors.Is(err, io.EOF) || len(seen) != 1 || seen[0].Kind != observe.Executed || seen[0].Err == nil || errors.Is(seen[0].Err, io.EOF) {
		t.Errorf("got %v, and the events %+v", err, seen)
	}
}
