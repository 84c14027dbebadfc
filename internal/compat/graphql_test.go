package compat_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/onceward/onceward/idem"
)

type operation struct {
	Query, OperationName string
	Variables            json.RawMessage
	Extensions           struct{ PersistedQuery struct{ Sha256Hash string } }
}

func fingerprintOperation(r *http.Request) ([]byte, error) {
	var op operation
	if err := json.NewDecoder(r.Body).Decode(&op); err != nil {
		return nil, err
	}
	hash := op.Extensions.PersistedQuery.Sha256Hash
	if op.Query != "" {
		hash = fmt.Sprintf("%x", sha256.Sum256([]byte(op.Query)))
	}
	return json.Marshal([]string{r.URL.Path, hash, op.OperationName, string(op.Variables)})
}

func TestPersistedQueryIsResentWithTheSameKey(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	repo := withSqlcOnPgx(s.store)
	var known sync.Map
	var config idem.Config
	config.Fingerprint = fingerprintOperation
	app := serve(t, newGuard(t, s.store, config).Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		var op operation
		equal(t, "the error of decoding", json.NewDecoder(r.Body).Decode(&op), nil)
		hash := op.Extensions.PersistedQuery.Sha256Hash
		if op.Query != "" {
			known.Store(hash, op.Query)
		}
		if _, found := known.Load(hash); !found {
			_ = idem.Abort(ctx)
			fmt.Fprint(w, `{"errors":[{"message":"PersistedQueryNotFound"}]}`)
			return
		}
		equal(t, "the error of the mutation", repo.add(ctx, "book"), nil)
		fmt.Fprint(w, `{"data":{"order":true}}`)
	})))

	const text = "mutation($item: String!) { order(item: $item) }"
	send := func(query, item string) answer {
		body := fmt.Sprintf(`{"query":%q,"variables":{"item":%q},"extensions":{"persistedQuery":{"version":1,"sha256Hash":"%x"}}}`,
			query, item, sha256.Sum256([]byte(text)))
		r := newPost(t.Context(), app.URL+"/graphql", "k")
		r.Body, r.ContentLength, r.GetBody = io.NopCloser(strings.NewReader(body)), int64(len(body)), nil
		return app.do(t, r)
	}
	equal(t, "the hash is unknown", strings.Contains(send("", "book").want(t, http.StatusOK, false).body, "NotFound"), true)
	first := send(text, "book").want(t, http.StatusOK, false)
	for _, query := range []string{"", text} { // A retry may begin with either.
		equal(t, "the replay", send(query, "book").want(t, http.StatusOK, true).body, first.body)
	}
	send("", "pen").want(t, http.StatusUnprocessableEntity, false)
	send("mutation { refund }", "book").want(t, http.StatusUnprocessableEntity, false)
	s.wantOrders(t, "book", 1)
}
