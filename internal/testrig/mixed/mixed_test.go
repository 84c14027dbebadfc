//go:build mixed

package mixed

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/onceward/onceward/internal/testrig/assert"
)

var (
	either = []string{released, current}

	// The releases, as .ci/released names them.
	everyRelease = []string{"format1", "format2"}
	onlyFormat1  = everyRelease[:1]
	sinceFormat2 = everyRelease[1:]
)

var scenarios = []struct {
	name string
	// first lists the versions that begin the work. The other one takes it over.
	first []string
	run   func(*rig)
	// releases lists those that the scenario runs beside the working tree.
	releases []string
}{
	{"a finished key is replayed", either, replay, everyRelease},
	{"a retry resumes after a crash", either, resume, everyRelease},
	{"a key in flight keeps a duplicate out", either, exclude, everyRelease},
	{"the completer finishes an abandoned request", either, completeAbandoned, everyRelease},
	{"a job is delivered under one id", either, deliver, everyRelease},
	{"the release never sees an encrypted job", []string{current}, hideSealedJob, onlyFormat1},
	{"the release never sees a chain of jobs", []string{current}, hideChain, onlyFormat1},
	{"a stuck key waits for its client", either, stick, everyRelease},
	{"a halted key waits for an operator", either, halt, everyRelease},
	{"the sweep takes only expired keys", either, sweep, everyRelease},
	{"a refused key waits for its client", either, refuseAfterStep, everyRelease},
	{"an attempt that died before any step is never sent", either, dieUnadmitted, everyRelease},
	{"an attempt that died before any step expires", []string{current}, expireUnadmitted, everyRelease},
	{"the release loses no undo", []string{current}, keepUndos, onlyFormat1},
	{"a rejected Do is an error and does not run again", []string{current}, rejectDo, onlyFormat1},
	{"a Call with a window is resumed or stays halted", []string{current}, outlastCallWindow, onlyFormat1},
	{"an old Call of the release halts under a window", []string{released}, outlastUndatedCall, onlyFormat1},
	{"an encrypted job and a chain are delivered", either, deliverSealedAndChained, sinceFormat2},
	{"a refusal stages the undo of the other's Step", either, undoOthersStep, sinceFormat2},
	{"a rejected Do stays rejected", either, replayRejection, sinceFormat2},
	{"a Call halts past its window", either, haltPastWindow, sinceFormat2},
}

func TestEachVersionFinishesWhatTheOtherBegan(t *testing.T) {
	bin := build(t)
	for _, s := range stores {
		for _, scenario := range scenarios {
			for _, release := range scenario.releases {
				for _, first := range scenario.first {
					t.Run(release+"/"+s.name+"/"+scenario.name+"/"+first+" first", func(t *testing.T) {
						t.Parallel()
						scenario.run(newRig(t, bin, release, s, first))
					})
				}
			}
		}
	}
}

// keyFor gives each route of a scenario a key of its own.
func keyFor(path string) string { return strings.ReplaceAll(path[1:], "/", "-") }

func (r *rig) wantVisits(key, point string, who ...string) {
	r.t.Helper()
	got, details := r.saw(key, point)
	assert.Equal(r.t, key+": who reached "+point, got, strings.Join(who, ", "))
	if details > 1 {
		r.t.Errorf("%s: %s was reached with %d different keys", key, point, details)
	}
}

func (r *rig) wantEffects(key string, effects ...string) {
	r.t.Helper()
	assert.Equal(r.t, key+": effects", r.list("SELECT effect FROM effects WHERE request = '"+key+"'"), strings.Join(slices.Sorted(slices.Values(effects)), ", "))
}

func (r *rig) wantRefusal(got answer, status int, text string) {
	r.t.Helper()
	if got.status != status || !strings.Contains(got.body, text) {
		r.t.Errorf("got %d %.200q, want %d with %q", got.status, got.body, status, text)
	}
}

// wantPaid checks a payment's answer and effects, given who did each of its parts.
func (r *rig) wantPaid(got answer, key string, reserved, charged, booked *replica) {
	r.t.Helper()
	if got.status != http.StatusCreated {
		r.t.Fatalf("%s: got %d %.200q, want a success", key, got.status, got.body)
	}
	assert.Equal(r.t, key+": results", got.results, fmt.Sprintf("reserved by %s, charged by %s, booked by %s", reserved.name, charged.name, booked.name))
	r.wantEffects(key, "reserved by "+reserved.name, "booked by "+booked.name)
}

func (r *rig) wantReplay(p *replica, path, key string, original answer) {
	r.t.Helper()
	original.replayed = !strings.HasSuffix(path, "/do") // Do does not tell.
	assert.Equal(r.t, key+": the replay", p.post(path, key), original)
}

func replay(r *rig) {
	for _, path := range []string{"/plain/order", "/per-route/order", "/encrypted/order", "/detached/order", "/plain/order/do", "/encrypted/order/do"} {
		key := keyFor(path)
		original := r.first.post(path, key)
		assert.Equal(r.t, key+": results", original.results, "ordered by "+r.first.name)
		r.wantReplay(r.second, path, key, original)
		assert.Equal(r.t, key+": the body for the same JSON in another order", r.second.send(path, key, `{"a":1,"b":2}`).body, original.body)
		if other := r.second.send(path, key, `{"a":2}`); !strings.Contains(other.body, "used with a different request") {
			r.t.Errorf("%s: another request got %d %.200q", key, other.status, other.body)
		}
		r.wantVisits(key, "admit", r.first.name)
		r.wantEffects(key, "ordered by "+r.first.name)
	}
	assert.Equal(r.t, "the row is encrypted", r.column("encrypted-order", "sealed_with") != "", true)

	r.refuse("declined", "admit", http.StatusPaymentRequired)
	declined := r.first.post("/plain/order", "declined")
	r.wantRefusal(declined, http.StatusPaymentRequired, body)
	r.wantReplay(r.second, "/plain/order", "declined", declined)
	r.wantEffects("declined")
}

func resume(r *rig) {
	for _, path := range []string{"/plain/payment", "/encrypted/payment", "/detached/payment", "/plain/payment/do"} {
		for point, chargers := range map[string][]string{
			"approve": {r.second.name}, "charge": {r.first.name, r.second.name}, "book": {r.first.name},
		} {
			key, charged := keyFor(path)+"-"+point, r.second
			if point == "book" {
				charged = r.first
			}
			r.crash(r.first, path, key, point)
			r.elapse(pastLease)
			resumed := r.second.post(path, key)
			r.wantPaid(resumed, key, r.first, charged, r.second)
			r.wantReplay(r.first, path, key, resumed)
			r.wantVisits(key, "charge", chargers...)
		}
	}
}

func exclude(r *rig) {
	// At "admit" a plain request has only its lock, and the others have leases.
	for _, c := range []struct{ path, point string }{
		{"/plain/payment", "admit"}, {"/plain/payment", "charge"}, {"/detached/payment", "admit"},
	} {
		key := keyFor(c.path) + "-" + c.point
		reached, letGo := r.hold(key, c.point)
		answered := r.first.begin(c.path, key, body)
		receive(r.t, "the point "+c.point, reached)
		duplicate := r.second.post(c.path, key)
		letGo()
		original, winner := receive(r.t, "the first answer", answered), r.first
		if r.store.name == "sqlite" && key == "plain-payment-admit" {
			// SQLite's locks end at the process, so both run, and the row lets one commit.
			winner = r.second
			assert.Equal(r.t, key+": the loser's body", original.body, duplicate.body)
		} else {
			r.wantRefusal(duplicate, http.StatusConflict, "request_in_flight")
			r.wantVisits(key, "admit", r.first.name)
		}
		r.wantPaid(original, key, winner, winner, winner)
		r.wantVisits(key, "charge", winner.name)
	}
}

func completeAbandoned(r *rig) {
	for _, path := range []string{"/plain/payment", "/encrypted/payment", "/detached/payment"} {
		key := keyFor(path)
		r.crash(r.first, path, key, "charge")
		r.elapse(pastLease)
		r.complete(r.second, key, "finished")
		got := r.first.post(path, key)
		r.wantPaid(got, key, r.first, r.second, r.second)
		assert.Equal(r.t, key+": replayed", got.replayed, true)
		request, _, _ := strings.Cut(got.body, "\n")
		assert.Equal(r.t, key+": the completer's request", request, "y=2&x=1 application/json "+body)
		r.wantVisits(key, "charge", r.first.name, r.second.name)
	}
}

func deliver(r *rig) {
	noJobs := func() bool { return r.list("SELECT id FROM idempotency_jobs") == "" }
	r.first.post("/plain/order", "staged")
	r.runJanitor(r.second, "the delivery", noJobs)
	r.wantVisits("staged", "receipt", r.second.name)

	r.first.post("/plain/order", "failed")
	r.refuse("failed", "receipt", http.StatusBadGateway)
	r.runJanitor(r.first, "the failure", func() bool { return r.list("SELECT last_error FROM idempotency_jobs") != "" })
	r.elapse(pastLease)
	r.runJanitor(r.second, "the second delivery", noJobs)
	r.wantVisits("failed", "receipt", r.first.name, r.second.name)
}

func stick(r *rig) {
	const path, key = "/plain/payment", "key"
	r.crash(r.first, path, key, "charge")
	// Each version's completer spends one of the two tries.
	r.elapse(pastLease)
	r.refuse(key, "charge", http.StatusBadGateway)
	r.runJanitor(r.second, "the first try", func() bool { return strings.Contains(r.column(key, "last_error"), "502") })
	r.elapse(pastLease)
	r.refuse(key, "charge", http.StatusBadGateway)
	r.complete(r.first, key, "stuck")

	r.passOver(r.second, key)
	r.wantPaid(r.second.post(path, key), key, r.first, r.second, r.second)
	r.wantVisits(key, "charge", r.first.name, r.second.name, r.first.name, r.second.name)
}

func halt(r *rig) {
	const path, key = "/at-most-once/payment", "key"
	r.crash(r.first, path, key, "charge")
	r.elapse(pastLease)
	r.wantRefusal(r.second.post(path, key), http.StatusInternalServerError, "key_halted")
	r.wantRefusal(r.first.post(path, key), http.StatusInternalServerError, "key_halted")
	r.passOver(r.first, key)
	assert.Equal(r.t, "the state", r.state(key), "halted")

	assert.Equal(r.t, "the release", r.first.post("/release", key), answer{status: http.StatusOK})
	r.wantPaid(r.second.post(path, key), key, r.first, r.second, r.second)
	r.wantVisits(key, "charge", r.first.name, r.second.name)
}

func sweep(r *rig) {
	r.first.post("/plain/order", "expired")
	r.first.post("/plain/order", "reused")
	r.crash(r.first, "/plain/payment", "unfinished", "charge")
	r.elapse(pastTTL)
	fresh := r.first.post("/plain/order", "fresh")
	assert.Equal(r.t, "the results of an expired key", r.second.post("/plain/order", "reused").results, "ordered by "+r.second.name)

	assert.Equal(r.t, "keys swept", r.second.post("/sweep", "").body, "1")
	assert.Equal(r.t, "keys left", r.list("SELECT k.key FROM idempotency_keys k"), "fresh, reused, unfinished")
	r.wantReplay(r.second, "/plain/order", "fresh", fresh)
	r.wantPaid(r.second.post("/plain/payment", "unfinished"), "unfinished", r.first, r.second, r.second)
}
