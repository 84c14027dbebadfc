package idem_test

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testhttp"
)

func TestBodiesReachTheHandlerUnchangedAndReplay(t *testing.T) {
	guard, _ := newGuard(t, idem.Config{})
	server := serve(t, guard.Wrap(echo))
	const multipart = "--b\r\nContent-Disposition: form-data; name=\"a\"\r\n\r\n1\r\n--b--\r\n"
	for i, c := range []struct{ contentType, body string }{
		{"application/json", ""},
		{"application/json", "\ufeff{\"a\":1}"},
		{"application/json", "{\r\n\t\"a\": 1\r\n}\r\n"},
		{"Application/JSON; Charset=UTF-8", `{"a":"é"}`},
		{"application/json; charset=iso-8859-1", "{\"a\":\"\xe9\"}"},
		{"application/json; charset=utf-16", "\xff\xfe{\x00}\x00"},
		{"application/json", `{"a":1,"a":2} trailing`},
		{"application/json", strings.Repeat("[", 200_000)},
		{"application/x-www-form-urlencoded", "a=%zz;b&&=\r\n"},
		{"multipart/form-data; boundary=b", multipart},
		{"multipart/form-data; boundary=b", strings.ReplaceAll(multipart, "\r", "")},
		{"multipart/form-data", multipart},
		{";;;", "\x00\x01"},
		{"", strings.Repeat("x", 1<<20+1)},
	} {
		// A reader of unknown length goes chunked.
		for try, body := range []io.Reader{strings.NewReader(c.body), io.MultiReader(strings.NewReader(c.body))} {
			r := must(http.NewRequest(http.MethodPost, server.URL, body))
			r.Header = http.Header{"Idempotency-Key": {strconv.Itoa(i)}, "Content-Type": {c.contentType}}
			response := must(server.Client().Do(r))
			got, replayed := must(io.ReadAll(response.Body)), response.Header.Get("Idempotent-Replayed") != ""
			if response.StatusCode != http.StatusOK || string(got) != c.body || replayed != (try == 1) {
				t.Errorf("%q, %.40q, try %d: got %s, replayed %t, %.40q", c.contentType, c.body, try, response.Status, replayed, got)
			}
		}
	}
}

// raw sends the head of a keyed request, and leaves its body to the caller.
func raw(t *testing.T, server *httptest.Server, framing string) (net.Conn, func() *http.Response) {
	t.Helper()
	conn := must(net.Dial("tcp", server.Listener.Addr().String()))
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	fmt.Fprintf(conn, "POST / HTTP/1.1\r\nHost: shop\r\nIdempotency-Key: a\r\n%s\r\n\r\n", framing)
	return conn, func() *http.Response { return must(http.ReadResponse(bufio.NewReader(conn), nil)) }
}

func TestBodiesThatNeverArriveAreRefused(t *testing.T) {
	guard, _ := newGuard(t, idem.Config{BodyTimeout: 100 * time.Millisecond})
	server := serve(t, guard.Wrap(forbidden(t)))

	conn, answer := raw(t, server, "Content-Length: 10")
	fmt.Fprint(conn, "half")
	wantProblem(t, answer(), http.StatusRequestTimeout, "request_stalled")

	_, answer = raw(t, server, "Content-Length: 99999999999")
	wantProblem(t, answer(), http.StatusRequestEntityTooLarge, "request_too_large")

	conn, answer = raw(t, server, "Transfer-Encoding: chunked")
	fmt.Fprint(conn, "not a size\r\n")
	wantProblem(t, answer(), http.StatusBadRequest, "request_unreadable")
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

// wantBounded fails the test if f allocates over 8 MiB, or leaves a temporary file.
func wantBounded(t *testing.T, f func()) {
	t.Helper()
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	// A spool's file has no name, so only its descriptor shows a leak. A collection would close it.
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	open := len(must(os.ReadDir("/dev/fd")))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	if grown := after.TotalAlloc - before.TotalAlloc; grown > 8<<20 {
		t.Errorf("allocated %d bytes", grown)
	}
	if left := must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("left %v", left)
	}
	if leaked := len(must(os.ReadDir("/dev/fd"))) - open; leaked > 0 {
		t.Errorf("left %d files open", leaked)
	}
}

func upload(h http.Handler, body io.Reader) *httptest.ResponseRecorder {
	r, w := httptest.NewRequest(http.MethodPost, "/", body), httptest.NewRecorder()
	r.Header.Set("Idempotency-Key", "a")
	h.ServeHTTP(w, r)
	return w
}

func TestABodyMayReachTheLimitButNotPassIt(t *testing.T) {
	guard, _ := newGuard(t, idem.Config{})
	wantBounded(t, func() {
		wantProblem(t, upload(guard.Wrap(forbidden(t)), zeros{}).Result(), http.StatusRequestEntityTooLarge, "request_too_large")
	})
	wantBounded(t, func() {
		w := upload(guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, must(io.Copy(io.Discard, r.Body)))
		})), io.LimitReader(zeros{}, 32<<20))
		if w.Body.String() != strconv.Itoa(32<<20) {
			t.Errorf("got %d %s", w.Code, w.Body)
		}
	})
}

func TestAnEndlessResponseFailsAndRollsBack(t *testing.T) {
	guard, db := newGuard(t, idem.Config{MaxResponseBytes: 40 << 20})
	h := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		must(must(guard.Tx(r.Context())).Exec("INSERT INTO orders DEFAULT VALUES"))
		_, _ = io.Copy(w, zeros{})
	}))
	wantBounded(t, func() { wantProblem(t, post(h, "a", "").Result(), http.StatusInternalServerError, "result_too_large") })
	if n := countOrders(db); n != 0 {
		t.Errorf("%d orders", n)
	}
}

// undecodable is large once encoded, and must be refused before it is decoded.
type undecodable struct{}

func (undecodable) MarshalText() ([]byte, error) { return bytes.Repeat([]byte("x"), 40<<20), nil }
func (*undecodable) UnmarshalText([]byte) error  { panic("a huge result was decoded") }

func TestAHugeResultIsRefusedBeforeItIsDecoded(t *testing.T) {
	guard, _ := newGuard(t, idem.Config{MaxResponseBytes: 8 << 20})
	huge := func(context.Context, string) (undecodable, error) { return undecodable{}, nil }
	for limit, fn := range map[string]func(context.Context, string) (undecodable, error){
		"MaxResponseBytes": huge,
		"MaxStoredBytes":   func(ctx context.Context, _ string) (undecodable, error) { return idem.Call(ctx, "fetched", huge) },
	} {
		if _, err := idem.Do(t.Context(), guard, "ada", limit, "", fn); !errors.Is(err, idem.ErrTooLarge) || !strings.Contains(err.Error(), limit) {
			t.Errorf("got %v, want an error that names %s", err, limit)
		}
	}
}

func TestAFullTemporaryDirectoryFailsTheRequestWhole(t *testing.T) {
	guard, _ := newGuard(t, idem.Config{})
	t.Setenv("TMPDIR", t.TempDir()+"/absent")
	wantProblem(t, upload(guard.Wrap(forbidden(t)), io.LimitReader(zeros{}, 2<<20)).Result(), http.StatusInternalServerError, "internal_error")
	large := guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(bytes.Repeat([]byte("x"), 2<<20)) }))
	wantProblem(t, post(large, "a", "").Result(), http.StatusInternalServerError, "internal_error")
}

func TestRequestsThatAreNotGuardedStream(t *testing.T) {
	guard, _ := newGuard(t, idem.Config{})
	heard := make(chan struct{})
	server := serve(t, guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintln(w, "first")
		_ = http.NewResponseController(w).Flush()
		<-heard
		_, err := guard.Tx(r.Context())
		fmt.Fprint(w, err)
	})))
	server.Client().Timeout = 30 * time.Second
	for _, c := range []struct{ method, key, refusal string }{
		{http.MethodPost, "", "the response has begun"},
		{http.MethodGet, `"malformed`, "no guard is active"},
	} {
		r := must(http.NewRequest(c.method, server.URL, http.NoBody))
		if c.key != "" {
			r.Header.Set("Idempotency-Key", c.key)
		}
		body := bufio.NewReader(must(server.Client().Do(r)).Body)
		first := must(body.ReadString('\n'))
		heard <- struct{}{}
		if rest := string(must(io.ReadAll(body))); first != "first\n" || !strings.Contains(rest, c.refusal) {
			t.Errorf("%s got %q, and then %q", c.method, first, rest)
		}
	}
}

func TestABodyThatMiddlewareUsedUpIsNeverTakenForAnother(t *testing.T) {
	guard, _ := newGuard(t, idem.Config{})
	after := func(use func(*http.Request)) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			use(r)
			guard.Wrap(echo).ServeHTTP(w, r)
		})
	}
	drained := after(func(r *http.Request) { must(io.ReadAll(r.Body)) })
	wantProblem(t, post(drained, "a", "tea").Result(), http.StatusInternalServerError, "internal_error")

	parsed, form := after(func(r *http.Request) { r.FormValue("csrf") }), []string{"Content-Type", "application/x-www-form-urlencoded"}
	testhttp.Want(t, post(parsed, "a", "item=tea", form...), http.StatusOK, false)
	testhttp.Want(t, post(parsed, "a", "item=tea", form...), http.StatusOK, true)
	testhttp.Want(t, post(parsed, "a", "item=milk", form...), http.StatusUnprocessableEntity, false)
}
