package torture

import (
	"context"
	"database/sql"
	"errors"
	"maps"
	"time"
)

// evidence is all that the checker judges. It is read with plain SQL, not through a store.
type evidence struct {
	replicas []replicaState
	logs     []string // One for each replica, across its restarts.
	books    []books  // One for each server.
	ledgers
	history map[string]story
}

// books is one server's state.
type books struct {
	locks, transactions, sessions, jobs []string
	keys                                map[string]keyRow  // By request.
	entries                             map[string][]entry // By request.
	balances                            map[int]int
}

type keyRow struct {
	state, lastError          string
	status, attempts, resumes int
	leased, expires, hasSteps bool
}

// gather reads causes before their effects: if the first parts show no work in
// progress, the later ones can no longer change.
func (r *rig) gather() (*evidence, error) {
	ctx, cancel := context.WithTimeout(r.t.Context(), patience)
	defer cancel()
	e := &evidence{books: make([]books, len(r.servers()))}
	for _, replica := range r.replicas {
		state, err := betweenPolls(replica.state, func(s replicaState) bool { return s.InUse == 0 })
		if err != nil {
			return nil, replica.explain(err)
		}
		e.replicas, e.logs = append(e.replicas, state), append(e.logs, replica.logged())
	}
	for i, node := range r.servers() {
		if err := r.on(node, func(db *sql.DB) error { return e.books[i].read(ctx, db, r.engine) }); err != nil {
			return nil, err
		}
	}
	if r.pooler != nil {
		var err error
		if e.books[0].sessions, err = poolerClients(ctx, r.pooler); err != nil {
			return nil, err
		}
	}
	e.ledgers = r.provider.books()
	r.clients.mu.Lock()
	defer r.clients.mu.Unlock()
	e.history = maps.Clone(r.clients.history)
	return e, nil
}

// gatherWithoutJanitors is for a machine so slow that their polls leave no moment of rest.
func (r *rig) gatherWithoutJanitors() (*evidence, error) {
	for _, replica := range r.replicas {
		paused, err := stateClient.Get(replica.url + "/pause")
		if err != nil {
			return nil, replica.explain(err)
		}
		defer paused.Body.Close() //nolint:revive,gocritic // Each pause must last until the return.
	}
	return r.gather()
}

// betweenPolls looks several times for a moment of rest. On a busy machine the janitors' polls
// hold connections and transactions for much of the time, but only a leak holds one always.
func betweenPolls[T any](look func() (T, error), atRest func(T) bool) (seen T, err error) {
	for range 20 {
		if seen, err = look(); err != nil || atRest(seen) {
			break
		}
		time.Sleep(5 * time.Millisecond)
	}
	return seen, err
}

func (b *books) read(ctx context.Context, db *sql.DB, engine engine) error {
	b.keys, b.entries, b.balances = map[string]keyRow{}, map[string][]entry{}, map[int]int{}
	list := func(into *[]string, query string) (err error) {
		*into, err = column(ctx, db, query)
		return err
	}
	var err error
	b.transactions, err = betweenPolls(
		func() ([]string, error) { return column(ctx, db, engine.transactions) },
		func(sessions []string) bool { return len(sessions) == 0 })
	var (
		scope, key       string
		row              keyRow
		e                entry
		account, balance int
	)
	return errors.Join(
		err,
		list(&b.locks, engine.locks),
		list(&b.sessions, engine.sessions),
		eachRow(ctx, db, `SELECT scope, k.key, state, last_error, response_status, attempts, resumes,
			lease_until IS NOT NULL, expires_at IS NOT NULL, COALESCE(LENGTH(steps), 0) > 0 FROM idempotency_keys k`,
			func() { b.keys[scope+"/"+key] = row },
			&scope, &key, &row.state, &row.lastError, &row.status, &row.attempts, &row.resumes, &row.leased, &row.expires, &row.hasSteps),
		list(&b.jobs, "SELECT id FROM idempotency_jobs"),
		eachRow(ctx, db, "SELECT id, request, account, delta, charge, job FROM entries ORDER BY delta",
			func() { b.entries[e.request] = append(b.entries[e.request], e) }, &e.id, &e.request, &e.account, &e.delta, &e.charge, &e.job),
		eachRow(ctx, db, "SELECT id, balance FROM accounts", func() { b.balances[account] = balance }, &account, &balance),
	)
}
