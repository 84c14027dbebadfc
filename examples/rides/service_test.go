package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/onceward/onceward/idem/idemtest"
)

func TestARideIsBookedChargedAndReceiptedOnceWhereverItCrashes(t *testing.T) {
	t.Parallel()
	for finisher, options := range map[string][]idemtest.Option{"client": nil, "completer": {idemtest.ByCompleter()}} {
		t.Run(finisher, func(t *testing.T) {
			t.Parallel()
			ctx := t.Context()
			w, err := newWorld(ctx, engines["sqlite"](t))
			check(t, err)
			defer w.close()
			server := httptest.NewServer(w.partners)
			defer server.Close()
			app, janitor, err := newService(w.db, partnerClient(server.URL), time.Hour)
			check(t, err)

			newRide := func() *http.Request {
				r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/rides", strings.NewReader(`{"destination":"airport"}`))
				r.Header.Set("X-Rider", "ada")
				return r
			}
			effects := func() (rides int64) {
				check(t, janitor.RunOnce(ctx)) // Sends the receipts that are staged.
				check(t, w.db.QueryRowContext(ctx, "SELECT count(*) FROM example_rides WHERE rider = 'ada'").Scan(&rides))
				return rides + int64(len(w.partners.done(chargesPath, "ada"))+len(w.partners.done(receiptsPath, "ada")))
			}
			idemtest.Check(t, app, newRide, effects, options...)
		})
	}
}
