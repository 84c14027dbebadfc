package main

import (
	"context"
	"crypto/rand"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/dburl"
	"github.com/onceward/onceward/janitor"
)

// This file is the whole service. The others only put it on show.

const createRides = `CREATE TABLE IF NOT EXISTS example_rides (
	id VARCHAR(64) PRIMARY KEY, rider VARCHAR(255), destination TEXT, fare INTEGER, charge VARCHAR(64))`

type ride struct {
	ID          string `json:"id"`
	Rider       string `json:"rider"`
	Destination string `json:"destination"`
	Fare        int    `json:"fare"`
	Charge      string `json:"charge,omitempty"`
}

var errNoDriver = errors.New("no driver goes there, so the fare is being refunded")

type service struct {
	db       *dburl.DB // A *sql.DB and its store, on any of the three engines.
	partners partnerClient
	guard    *idem.Guard[*sql.Tx]
}

// newService returns what to serve, and a janitor to run beside it. The times
// are short so that a crash is soon over; a real service can leave them all out.
func newService(db *dburl.DB, partners partnerClient, lease time.Duration) (http.Handler, *janitor.Janitor, error) {
	guard, err := idem.New(db.Store, idem.Config{Scope: rider, RequireKey: true, Lease: lease})
	if err != nil {
		return nil, nil, err
	}
	s := &service{db: db, partners: partners, guard: guard}
	mux := http.NewServeMux()
	mux.Handle("POST /rides", guard.Wrap(http.HandlerFunc(s.postRide)))

	j, err := janitor.New(db.Store, janitor.Config{
		Handler:      mux,       // Finishes requests whose client never came back.
		Deliver:      s.deliver, // Sends what was staged.
		PollInterval: lease / 10, Backoff: lease / 4, DeliverTimeout: lease, HandlerTimeout: 10 * lease,
	})
	return mux, j, err
}

// rider names the caller. A real service takes that from its authentication.
func rider(r *http.Request) (string, error) {
	if name, ok := idem.Resumed(r.Context()); ok {
		return name, nil // The janitor's request has no credentials.
	}
	return r.Header.Get("X-Rider"), nil
}

func (s *service) postRide(w http.ResponseWriter, r *http.Request) {
	var request struct{ Destination string }
	if err := json.NewDecoder(r.Body).Decode(&request); err != nil || request.Destination == "" {
		http.Error(w, `send {"destination": "..."}`, http.StatusBadRequest)
		return
	}
	name, _ := rider(r)
	booked, err := s.book(r.Context(), name, request.Destination)
	if errors.Is(err, errNoDriver) {
		http.Error(w, err.Error(), http.StatusUnprocessableEntity) // This finishes the key, and sets off its undos.
		return
	} else if err != nil {
		slog.Error("book a ride", "error", err)
		http.Error(w, "try again", http.StatusInternalServerError) // A 5xx frees the key for a retry.
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusCreated)
	_ = json.NewEncoder(w).Encode(booked) //nolint:errchkjson // The guard holds the response, and notices a failed write.
}

// book runs from the top on every attempt. A part that has finished returns what it saved.
func (s *service) book(ctx context.Context, rider, destination string) (ride, error) {
	// A Step's writes commit together with its result.
	r, err := idem.Step(ctx, s.guard, "ride_created", func(ctx context.Context, tx *sql.Tx) (ride, error) {
		r := ride{ID: "ride_" + rand.Text()[:12], Rider: rider, Destination: destination, Fare: 2000}
		_, err := tx.ExecContext(ctx, s.db.Bind("INSERT INTO example_rides (id, rider, destination, fare) VALUES (?, ?, ?, ?)"),
			r.ID, r.Rider, r.Destination, r.Fare)
		return r, errors.Join(err, idem.Undo(ctx, "drop_ride", []byte(r.ID)))
	})
	if err != nil {
		return r, err
	}

	// A Call may run again after a crash, but always with the same key, so the provider charges once.
	r.Charge, err = idem.Call(ctx, "charged", func(ctx context.Context, key string) (string, error) {
		charged := r
		if charged.Charge, err = s.partners.charge(ctx, key, r); err != nil {
			return "", err
		}
		refund, err := json.Marshal(charged)
		return charged.Charge, errors.Join(err, idem.Undo(ctx, "refund", refund)) // Only if the request fails for good.
	})
	if err != nil {
		return r, err
	}
	if r.Destination == "moon" {
		return r, errNoDriver
	}

	// The last write and the staged receipt commit with the response, or not at all.
	tx, err := s.guard.Tx(ctx)
	if err != nil {
		return r, err
	}
	if _, err := tx.ExecContext(ctx, s.db.Bind("UPDATE example_rides SET charge = ? WHERE id = ?"), r.Charge, r.ID); err != nil {
		return r, err
	}
	receipt, err := json.Marshal(r)
	if err == nil {
		_, err = idem.Stage(ctx, "receipt", receipt)
	}
	return r, err
}

// deliver gets each job at least once. The job's id lets a partner drop a repeat.
func (s *service) deliver(ctx context.Context, job janitor.Job) (err error) {
	switch job.Kind {
	case "receipt":
		return s.partners.mail(ctx, job.ID, job.Payload)
	case "refund":
		_, err = s.partners.post(ctx, refundsPath, job.ID, job.Payload)
	case "drop_ride":
		_, err = s.db.ExecContext(ctx, s.db.Bind("DELETE FROM example_rides WHERE id = ?"), string(job.Payload))
	default:
		err = fmt.Errorf("no such kind of job: %q", job.Kind)
	}
	return err
}
