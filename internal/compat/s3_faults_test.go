package compat_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/blob/s3blob"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/record"
	"github.com/onceward/onceward/janitor"
)

// faultyS3 serves the requests that fault does not answer. Its client makes so many tries.
func faultyS3(t *testing.T, tries int, fault func(http.ResponseWriter, *http.Request) (answered bool)) *s3 {
	s := &s3{backend: s3mem.New()}
	check(t, s.backend.CreateBucket(bucket))
	api := gofakes3.New(s.backend).Server()
	server := unstarted(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !fault(w, r) {
			api.ServeHTTP(w, r)
		}
	}))
	server.StartTLS()
	var err error
	s.client, err = minio.New(server.Listener.Addr().String(), &minio.Options{
		Creds: credentials.NewStaticV4("id", "secret", ""), Region: "us-east-1",
		Secure: true, Transport: server.Client().Transport, MaxRetries: tries,
	})
	check(t, err)
	return s
}

// scopeOf is what idem.HeaderScope makes of a caller.
func scopeOf(caller string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(caller))) }

func folderOf(caller string) string {
	return base64.RawURLEncoding.EncodeToString([]byte(scopeOf(caller)))
}

func deny(w http.ResponseWriter, r *http.Request) {
	w.WriteHeader(http.StatusForbidden)
	fmt.Fprintf(w, "<Error><Code>AccessDenied</Code><Message>not authorized on arn:aws:s3:::%s</Message></Error>", r.URL.Path)
}

func TestS3RetriesAnEncryptedUpload(t *testing.T) {
	t.Parallel()
	ring, err := keyring.New(keyring.Key{ID: "k1", Secret: bytes.Repeat([]byte{1}, 32)})
	check(t, err)
	var puts atomic.Int64
	server := faultyS3(t, 2, func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method != http.MethodPut || puts.Add(1) > 1 {
			return false
		}
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(http.StatusServiceUnavailable)
		return true
	})
	app := newShop(t).reports(t, idem.Config{Blobs: server.folder(t, "app"), Keyring: ring})
	first := app.post(t, "/", "k", "Caller", "alice").want(t, http.StatusOK, false)
	again := app.post(t, "/", "k", "Caller", "alice").want(t, http.StatusOK, true)
	equal(t, "the replay is whole", again.body == first.body, true)
	equal(t, "uploads", puts.Load(), 2)
}

func TestS3ErrorsDoNotHoldTheScope(t *testing.T) {
	t.Parallel()
	encoded := folderOf("alice")
	for cause, fault := range map[string]http.HandlerFunc{
		"AccessDenied": deny,
		"502": func(w http.ResponseWriter, r *http.Request) {
			http.Error(w, "no way to "+r.URL.Path, http.StatusBadGateway)
		},
		"closed": func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		t.Run(cause, func(t *testing.T) {
			var failing atomic.Bool
			blobs := faultyS3(t, 1, func(w http.ResponseWriter, r *http.Request) bool {
				if !failing.Load() {
					return false
				}
				_, _ = io.Copy(io.Discard, r.Body)
				fault(w, r)
				return true
			}).folder(t, "app")
			reported := make(chan error, 2)
			app := newShop(t).reports(t, idem.Config{Blobs: blobs, Observer: func(_ context.Context, e observe.Event) {
				if e.Err != nil {
					reported <- e.Err
				}
			}})
			app.post(t, "/", "stored", "Caller", "alice").want(t, http.StatusOK, false)
			failing.Store(true)
			app.post(t, "/", "stored", "Caller", "alice").want(t, http.StatusServiceUnavailable, false)
			app.post(t, "/", "new", "Caller", "alice").want(t, http.StatusServiceUnavailable, false)
			for _, err := range []error{receive(t, "an error", reported), receive(t, "an error", reported), blobs.Delete(t.Context(), encoded+"/k")} {
				if text := fmt.Sprint(err); strings.Contains(text, encoded) || !strings.Contains(text, cause) {
					t.Errorf("want the cause and not the scope; got %s", text)
				}
			}
		})
	}
}

// expiredBlobs leaves n expired keys of a caller, each with an object.
func (s *shop) expiredBlobs(t *testing.T, blobs *s3blob.Store, caller string, n int) {
	app := s.reports(t, idem.Config{Blobs: blobs})
	for i := range n {
		app.post(t, "/", fmt.Sprint(i), "Caller", caller).want(t, http.StatusOK, false)
	}
	_, err := s.pool.Exec(t.Context(), "UPDATE idempotency_keys SET created_at = created_at - interval '2 days', expires_at = expires_at - interval '2 days'")
	check(t, err)
}

func (s *s3) orphans(t *testing.T, caller string, n int) {
	for i := range n {
		s.put(t, record.BlobName(backend.ID{Scope: scopeOf(caller), Key: fmt.Sprint("orphan", i)}, "response-A"), "")
	}
}

func TestS3ObjectsThatCannotBeDeletedDoNotKeepTheOthers(t *testing.T) {
	t.Parallel()
	held := folderOf("alice") // Listed before bob's.
	s, server := newShop(t), faultyS3(t, 1, func(w http.ResponseWriter, r *http.Request) bool {
		refused := r.Method == http.MethodDelete && strings.Contains(r.URL.Path, held)
		if refused {
			deny(w, r)
		}
		return refused
	})
	blobs := server.folder(t, "")
	s.expiredBlobs(t, blobs, "alice", 4)
	s.expiredBlobs(t, blobs, "bob", 4)
	deleted, err := newJanitor(t, s, janitor.Config{Blobs: blobs, BatchSize: 2}).Sweep(t.Context())
	equal(t, "deleted keys", deleted, 8)
	equal(t, "objects after expiry", len(server.objects(t)), 4)
	if text := fmt.Sprint(err); !strings.Contains(text, "4 of the blobs") || strings.Contains(text, held) {
		t.Errorf("want a count and no scope; got %s", text)
	}

	server.orphans(t, "alice", 20)
	server.orphans(t, "bob", 3)
	hasty := newJanitor(t, s, janitor.Config{Blobs: blobs, OrphanAge: time.Millisecond})
	eventually(t, "the other orphans to be collected", func() bool {
		_, _ = hasty.Sweep(t.Context())
		return len(server.objects(t)) == 24
	})
}

func TestS3OutageCostsASweepOnlyAFewRequests(t *testing.T) {
	t.Parallel()
	var down atomic.Bool
	var deletes atomic.Int64
	s, server := newShop(t), faultyS3(t, 1, func(w http.ResponseWriter, r *http.Request) bool {
		refused := down.Load() && r.Method == http.MethodDelete
		if refused {
			deletes.Add(1)
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		return refused
	})
	blobs := server.folder(t, "")
	s.expiredBlobs(t, blobs, "alice", 10)
	down.Store(true)
	j := newJanitor(t, s, janitor.Config{Blobs: blobs, BatchSize: 2, OrphanAge: time.Millisecond})
	for _, expired := range []int{10, 0} { // The second sweep finds the objects as orphans.
		deleted, err := j.Sweep(t.Context())
		equal(t, "deleted keys", deleted, expired)
		equal(t, "the outage is reported", strings.Contains(fmt.Sprint(err), "deletes nothing"), true)
		equal(t, "requests", deletes.Swap(0), 4)
	}
	down.Store(false)
	_, err := j.Sweep(t.Context())
	check(t, err)
	equal(t, "objects after the outage", len(server.objects(t)), 0)
}
