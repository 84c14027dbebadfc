package idem_test

import (
	"context"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/blob"
)

type panickingBlobs struct{ blob.Store }

func (panickingBlobs) Put(context.Context, string, io.Reader, int64) error { panic("boom") }

func TestAPanicAfterTheHandlerRollsBackAndRunsNoCallback(t *testing.T) {
	for status, config := range map[int]idem.Config{
		http.StatusCreated:    {MaxStoredBytes: 100, Blobs: panickingBlobs{}},
		http.StatusBadRequest: {FinalStatus: func(int) bool { panic("boom") }},
	} {
		t.Run(http.StatusText(status), func(t *testing.T) {
			g, db := newGuard(t, config)
			defer func() {
				if got := recover(); got != "boom" {
					t.Errorf("the panic was %v", got)
				}
				if db.Stats().InUse != 0 {
					t.Fatal("the connection was not given back")
				}
				if n := countOrders(db); n != 0 {
					t.Errorf("%d orders", n)
				}
			}()
			post(g.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				must(insert(r.Context(), must(g.Tx(r.Context()))))
				idem.AfterCommit(r.Context(), func(context.Context) { t.Error("the callback ran") })
				w.WriteHeader(status)
				must(io.WriteString(w, strings.Repeat("x", 200)))
			})), "k", "")
		})
	}
}
