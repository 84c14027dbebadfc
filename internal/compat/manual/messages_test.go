package manual_test

import (
	"database/sql"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemtest"
)

// newWebhookGuard is the recipe of docs/messages.md.
func newWebhookGuard(store idem.Store[*sql.Tx]) (*idem.Guard[*sql.Tx], error) {
	guard, err := idem.New(store, idem.Config{
		Scope:       idem.SingleCaller,
		RequireKey:  true,
		PerRoute:    true,               // Another route may get an event with the same id.
		TTL:         7 * 24 * time.Hour, // Make it longer than the sender retries.
		Key:         eventID,            // This reads the event's id from the body.
		Fingerprint: func(*http.Request) ([]byte, error) { return nil, nil },
		FinalStatus: idem.SuccessesOnly,
	})
	return guard, err
}

func eventID(r *http.Request) (string, error) {
	var event struct{ ID string }
	err := json.NewDecoder(r.Body).Decode(&event)
	return event.ID, err
}

func TestEachWebhookRouteHandlesAnEventOnce(t *testing.T) {
	_, store, db := idemtest.NewGuard(t, idem.Config{})
	_, err := db.Exec("CREATE TABLE handled (route TEXT)")
	check(t, err)
	routes := []string{"/hooks/billing", "/hooks/shipping"}
	mux := http.NewServeMux()
	for _, route := range routes {
		guard, err := newWebhookGuard(store)
		check(t, err)
		mux.Handle(route, guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			tx, err := guard.Tx(r.Context())
			check(t, err)
			_, err = tx.ExecContext(r.Context(), "INSERT INTO handled VALUES (?)", route)
			check(t, err)
			_, _ = io.WriteString(w, route)
		})))
	}

	for _, delivery := range []string{`{"id":"evt_1","delivery":1}`, `{"id":"evt_1","delivery":2}`} {
		for _, route := range routes {
			w := httptest.NewRecorder()
			mux.ServeHTTP(w, httptest.NewRequest(http.MethodPost, route, strings.NewReader(delivery)))
			var rows int
			check(t, db.QueryRow("SELECT count(*) FROM handled WHERE route = ?", route).Scan(&rows))
			if rows != 1 || w.Body.String() != route {
				t.Errorf("%s has %d rows and answered %q, want one row and its own answer", route, rows, w.Body)
			}
		}
	}
}
