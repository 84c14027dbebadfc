package main

import (
	"context"
	"fmt"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/dburl"
)

// world is what outlives the service's processes, and so what can be checked.
type world struct {
	db       *dburl.DB
	partners *partners
}

func newWorld(ctx context.Context, database string) (*world, error) {
	db, err := dburl.Open(database, dburl.Options{Create: true})
	if err != nil {
		return nil, err
	}
	if err = db.Store.Migrate(ctx); err == nil {
		_, err = db.ExecContext(ctx, createRides)
	}
	if err != nil {
		db.Close()
		return nil, err
	}
	return &world{db: db, partners: newPartners()}, nil
}

func (w *world) close() { w.db.Close() }

// key returns the row of a rider's key, or nil.
func (w *world) key(ctx context.Context, rider string) (*backend.Row, error) {
	return w.db.Store.Read(ctx, backend.ID{Scope: rider, Key: rideKey})
}

// settle waits until a rider's key is finished, and no job is left to deliver.
func (w *world) settle(ctx context.Context, rider string) error {
	return until(ctx, "the janitor to finish the ride and send its receipt", func() (bool, error) {
		row, err := w.key(ctx, rider)
		if err != nil || row == nil || row.State != backend.Finished {
			return false, err
		}
		counts, err := w.db.Store.Count(ctx)
		return counts.Jobs == counts.DeadJobs, err
	})
}

// audit returns an error unless a rider has one ride, with its one charge and one receipt.
func (w *world) audit(ctx context.Context, rider string) error {
	var rides int
	var id, charge string
	const query = "SELECT count(*), COALESCE(max(id), ''), COALESCE(max(charge), '') FROM example_rides WHERE rider = ?"
	if err := w.db.QueryRowContext(ctx, w.db.Bind(query), rider).Scan(&rides, &id, &charge); err != nil {
		return err
	}
	charges, receipts := w.partners.done(chargesPath, rider), w.partners.done(receiptsPath, rider)
	if refunds := w.partners.done(refundsPath, rider); len(refunds) > 0 {
		return fmt.Errorf("%s has a refund", rider)
	}
	if rides != 1 || len(charges) != 1 || len(receipts) != 1 {
		return fmt.Errorf("%s has %d rides, %d charges and %d receipts", rider, rides, len(charges), len(receipts))
	}
	if made, sent := charges[0], receipts[0].ride; made.ride.ID != id || made.id != charge || sent.ID != id || sent.Charge != charge {
		return fmt.Errorf("the ride, the charge and the receipt of %s do not belong together", rider)
	}
	return nil
}

// auditRefund returns an error unless a rider has no ride and no receipt, and one charge that was refunded once.
func (w *world) auditRefund(ctx context.Context, rider string) error {
	var rides int
	if err := w.db.QueryRowContext(ctx, w.db.Bind("SELECT count(*) FROM example_rides WHERE rider = ?"), rider).Scan(&rides); err != nil {
		return err
	}
	charges, refunds := w.partners.done(chargesPath, rider), w.partners.done(refundsPath, rider)
	if rides+len(w.partners.done(receiptsPath, rider)) > 0 || len(charges) != 1 || len(refunds) != 1 || refunds[0].ride.Charge != charges[0].id {
		return fmt.Errorf("%s has %d rides, %d charges and %d refunds", rider, rides, len(charges), len(refunds))
	}
	return nil
}

// until polls for up to half a minute.
func until(ctx context.Context, what string, done func() (bool, error)) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for {
		if ok, err := done(); ok || err != nil {
			return err
		}
		select {
		case <-time.After(20 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("wait for %s: %w", what, context.Cause(ctx))
		}
	}
}
