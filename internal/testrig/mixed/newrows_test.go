//go:build mixed

package mixed

import (
	"net/http"

	"github.com/onceward/onceward/internal/testrig/assert"
)

// The scenarios here leave rows that format 1 and its successors write differently, or that format 1 lacks.

// refuseAfterStep leaves a key that the current code makes stuck, and that the release leaves running.
func refuseAfterStep(r *rig) {
	paths := []string{"/plain/payment"}
	if r.first.name == current { // Under a keyring the release records no status, so its refusal looks like a 5xx.
		paths = append(paths, "/encrypted/payment")
	}
	for _, path := range paths {
		key := keyFor(path)
		r.refuse(key, "approve", http.StatusForbidden)
		assert.Equal(r.t, key+": status", r.first.post(path, key).status, http.StatusForbidden)
		r.passOver(r.second, key)
		r.elapse(pastTTL)
		r.second.post("/sweep", "")
		assert.Equal(r.t, key+": state", r.state(key), "stuck")
		r.wantEffects(key, "reserved by "+r.first.name)
		r.wantPaid(r.second.post(path, key), key, r.first, r.second, r.second)
	}
}

// dieUnadmitted leaves a Detached attempt that took no Step. The release saves its request, and the current code does not.
func dieUnadmitted(r *rig) {
	const path, key = "/detached/payment", "key"
	r.crash(r.first, path, key, "admit")
	r.passOver(r.second, key)
	r.wantEffects(key)
	r.wantPaid(r.second.post(path, key), key, r.second, r.second, r.second)
}

func expireUnadmitted(r *rig) {
	const path, once = "/detached/payment", "/at-most-once/payment"
	r.crash(r.first, path, "abandoned", "admit")
	r.crash(r.first, once, "once", "admit")
	// A row that the other version has taken further must no longer expire.
	r.crash(r.first, path, "resumed", "admit")
	r.elapse(pastLease)
	r.crash(r.second, path, "resumed", "charge")
	r.elapse(pastTTL)

	r.second.post("/sweep", "")
	r.first.post("/sweep", "")
	assert.Equal(r.t, "keys left", r.list("SELECT k.key FROM idempotency_keys k"), "once, resumed")
	r.wantRefusal(r.second.post(once, "once"), http.StatusInternalServerError, "key_halted")
	r.wantPaid(r.first.post(path, "resumed"), "resumed", r.second, r.first, r.first)
	r.wantVisits("resumed", "charge", r.second.name, r.first.name)
}

// keepUndos has the release refuse a key for good, which it cannot undo, and so must not finish.
func keepUndos(r *rig) {
	const path, key = "/encrypted/payment", "undone"
	r.refuse(key, "approve", http.StatusServiceUnavailable)
	assert.Equal(r.t, "the first status", r.first.post(path, key).status, http.StatusServiceUnavailable)
	for _, p := range []*replica{r.second, r.first} {
		assert.Equal(r.t, "state", r.state(key), "running")
		r.refuse(key, "book", http.StatusUnprocessableEntity)
		assert.Equal(r.t, p.name+"'s status", p.post(path, key).status, http.StatusUnprocessableEntity)
	}
	assert.Equal(r.t, "state", r.state(key), "finished")
	assert.Equal(r.t, "jobs", r.list("SELECT kind FROM idempotency_jobs"), "unreserve")
}

func rejectDo(r *rig) {
	for _, path := range []string{"/plain/payment/do", "/encrypted/payment/do"} {
		key := keyFor(path)
		r.refuse(key, "approve", http.StatusUnprocessableEntity)
		r.wantRefusal(r.first.post(path, key), http.StatusInternalServerError, "the partner answered 422")
		r.wantRefusal(r.second.post(path, key), http.StatusInternalServerError, "idem: ")
		assert.Equal(r.t, key+": the status for ErrRejected", r.first.post(path, key).status, http.StatusUnprocessableEntity)
		r.wantVisits(key, "admit", r.first.name)
		r.wantEffects(key, "reserved by "+r.first.name)
	}
}

func outlastCallWindow(r *rig) {
	const path = "/windowed/payment"
	r.crash(r.first, path, "repeated", "charge")
	r.crash(r.first, path, "halted", "charge")
	r.elapse(pastLease)

	// The release knows no window, so it repeats the Call, as it always did.
	r.wantPaid(r.second.post(path, "repeated"), "repeated", r.first, r.second, r.second)
	r.wantVisits("repeated", "charge", r.first.name, r.second.name)

	r.wantRefusal(r.first.post(path, "halted"), http.StatusInternalServerError, "key_halted")
	r.wantRefusal(r.second.post(path, "halted"), http.StatusInternalServerError, "key_halted")
	r.passOver(r.second, "halted")
	r.wantVisits("halted", "charge", r.first.name)
}

// outlastUndatedCall leaves an open Call of the release, which recorded no time for it.
func outlastUndatedCall(r *rig) {
	const path, key = "/windowed/payment", "key"
	r.crash(r.first, path, key, "charge")
	r.elapse(pastLease)
	r.wantRefusal(r.second.post(path, key), http.StatusInternalServerError, "key_halted")
	r.wantVisits(key, "charge", r.first.name)
}
