//go:build mixed

package mixed

import (
	"net/http"

	"github.com/onceward/onceward/internal/testrig/assert"
)

// The scenarios here leave rows that are new in format 2, which each version must take over from the other.

func deliverSealedAndChained(r *rig) {
	r.first.post("/encrypted/order", "sealed")
	assert.Equal(r.t, "the job is encrypted", r.list("SELECT sealed_with FROM idempotency_jobs") != "", true)
	assert.Equal(r.t, "the chain", r.first.post("/chain", "").status, http.StatusOK)
	r.runJanitor(r.second, "the deliveries", func() bool { return r.list("SELECT id FROM idempotency_jobs") == "" })
	for _, payload := range []string{"sealed", "head", "tail"} {
		r.wantVisits(payload, "receipt", r.second.name)
	}
}

func undoOthersStep(r *rig) {
	const path, key = "/encrypted/payment", "undone"
	r.refuse(key, "approve", http.StatusServiceUnavailable)
	assert.Equal(r.t, "the first status", r.first.post(path, key).status, http.StatusServiceUnavailable)
	r.refuse(key, "book", http.StatusUnprocessableEntity)
	assert.Equal(r.t, "the second status", r.second.post(path, key).status, http.StatusUnprocessableEntity)
	assert.Equal(r.t, "state", r.state(key), "finished")
	assert.Equal(r.t, "jobs", r.list("SELECT kind FROM idempotency_jobs"), "unreserve")
}

func replayRejection(r *rig) {
	for _, path := range []string{"/plain/payment/do", "/encrypted/payment/do"} {
		key := keyFor(path)
		r.refuse(key, "approve", http.StatusUnprocessableEntity)
		r.wantRefusal(r.first.post(path, key), http.StatusInternalServerError, "the partner answered 422")
		assert.Equal(r.t, key+": the status for ErrRejected", r.second.post(path, key).status, http.StatusUnprocessableEntity)
		r.wantVisits(key, "admit", r.first.name)
	}
}

func haltPastWindow(r *rig) {
	const path, key = "/windowed/payment", "key"
	r.crash(r.first, path, key, "charge")
	r.elapse(pastLease)
	r.wantRefusal(r.second.post(path, key), http.StatusInternalServerError, "key_halted")
	r.wantRefusal(r.first.post(path, key), http.StatusInternalServerError, "key_halted")
	r.wantVisits(key, "charge", r.first.name)
}
