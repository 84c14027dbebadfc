package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"strconv"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/internal/record"
)

// A test's replica stops before and after each of its commits and calls, and asks
// the test whether it may live.

const boundaryPath = "/boundary"

func serveReportingBoundaries() error {
	var config replicaConfig
	db, err := config.open()
	if err != nil {
		return err
	}
	defer db.Close()
	slog.SetDefault(slog.New(slog.DiscardHandler)) // Kills make a lot of noise.
	at := reporter(string(config.Partners) + boundaryPath)
	queue, _ := db.Store.(backend.Queue) // Every store of dburl is one.
	db.Store = &reportingStore{db.Store, queue, at}
	http.DefaultClient.Transport = reportingTransport{at}
	return config.serve(db)
}

// reporter is the test's URL.
type reporter string

func (r reporter) around(name string, do func() error) error {
	r.reach("before " + name)
	err := do()
	if err == nil {
		r.reach("after " + name)
	}
	return err
}

func (r reporter) reach(boundary string) {
	_, _ = post(context.Background(), string(r), http.Header{"Boundary": {boundary}, "Pid": {strconv.Itoa(os.Getpid())}}, nil)
}

func commitOf(row *backend.Row) string {
	if row == nil {
		return "deleting the key"
	}
	steps, _ := record.DecodeSteps(row.Steps)
	return fmt.Sprintf("committing %s with %d steps in attempt %d", row.RecoveryPoint, len(steps), row.Attempts)
}

type reportingTransport struct{ at reporter }

func (t reportingTransport) RoundTrip(r *http.Request) (response *http.Response, err error) {
	if r.URL.Path == boundaryPath {
		return http.DefaultTransport.RoundTrip(r)
	}
	err = t.at.around("calling "+r.URL.Path[1:], func() error {
		response, err = http.DefaultTransport.RoundTrip(r)
		return err
	})
	return response, err
}

type reportingStore struct {
	dburl.Store
	backend.Queue
	at reporter
}

// ClaimJobs makes the janitor take jobs one by one, so that each claim and deletion is a boundary.
func (reportingStore) ClaimJobs(context.Context, backend.JobClaim) ([]backend.Job, error) {
	return nil, errors.ErrUnsupported
}

type reportingHold struct {
	backend.Hold
	at reporter
}

func (s reportingStore) Lock(ctx context.Context, claim backend.Claim) (backend.Hold, error) {
	hold, err := s.Store.Lock(ctx, claim)
	if err != nil {
		return nil, err
	}
	return reportingHold{hold, s.at}, nil
}

func (s reportingStore) Tx(ctx context.Context, hold backend.Hold) (*sql.Tx, error) {
	wrapped, _ := hold.(reportingHold)
	return s.Store.Tx(ctx, wrapped.Hold)
}

func (h reportingHold) Commit(ctx context.Context, row *backend.Row) error {
	return h.at.around(commitOf(row), func() error { return h.Hold.Commit(ctx, row) })
}

func (s reportingStore) Save(ctx context.Context, claim backend.Claim, version int64, row *backend.Row) error {
	name := commitOf(row)
	if row != nil && row.Lease < 0 { // Only the completer writes back a lapsed lease.
		name = "claiming the key"
	}
	return s.at.around(name, func() error { return s.Store.Save(ctx, claim, version, row) })
}

func (s reportingStore) UpdateJob(ctx context.Context, attempts int, job backend.Job) error {
	return s.at.around("claiming the job", func() error { return s.Store.UpdateJob(ctx, attempts, job) })
}

func (s reportingStore) DeleteJob(ctx context.Context, id string) error {
	return s.at.around("deleting the job", func() error { return s.Store.DeleteJob(ctx, id) })
}
