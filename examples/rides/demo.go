package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/onceward/onceward/idem/backend"
)

// demo plays the clients, and tells what happens.
type demo struct {
	*world
	out     io.Writer
	config  replicaConfig
	service *replica
}

func (d *demo) play(ctx context.Context) error {
	scenes := []struct {
		rider, title string
		play         func(ctx context.Context, rider string) error
	}{
		{"ada", "A request, its retry, and its key on another request", d.retry},
		{"bob", "Fifty duplicates at once", d.duplicates},
		{"cyd", "kill -9 after the charge, and the client retries", d.crashAndRetry},
		{"dee", "kill -9 after the charge, and the client never comes back", d.crashAndLeave},
	}
	run := "-" + strings.ToLower(rand.Text()[:5]) // So that a database can be used again.
	fmt.Fprintf(d.out, "The service of examples/rides/service.go is at %s, on %s.\n", d.service.url, d.db.Engine)
	for i, scene := range scenes {
		fmt.Fprintf(d.out, "\n%d. %s\n", i+1, scene.title)
		if err := scene.play(ctx, scene.rider+run); err != nil {
			return err
		}
	}
	fmt.Fprintf(d.out, "\n%d. The card is charged, and then the ride cannot be booked\n", len(scenes)+1)
	refunded := "eve" + run
	if _, err := d.expect(ctx, "first", refunded, "moon", http.StatusUnprocessableEntity, false); err != nil {
		return err
	}
	fmt.Fprintln(d.out, "\nIn the database, at the payment provider and at the mailer")
	for _, scene := range scenes {
		rider := scene.rider + run
		if err := errors.Join(d.settle(ctx, rider), d.audit(ctx, rider)); err != nil {
			return err
		}
		d.say(rider, "1 ride, 1 charge, 1 receipt")
	}
	if err := errors.Join(d.settle(ctx, refunded), d.auditRefund(ctx, refunded)); err != nil {
		return err
	}
	d.say(refunded, "no ride, 1 charge, 1 refund")
	return nil
}

func (d *demo) retry(ctx context.Context, rider string) error {
	first, err := d.expect(ctx, "first", rider, "airport", http.StatusCreated, false)
	if err != nil {
		return err
	}
	again, err := d.expect(ctx, "retry", rider, "airport", http.StatusCreated, true)
	if err != nil {
		return err
	}
	if again.body != first.body {
		return errors.New("the replay differs from the first response")
	}
	_, err = d.expect(ctx, "another", rider, "harbour", http.StatusUnprocessableEntity, false)
	return err
}

func (d *demo) duplicates(ctx context.Context, rider string) error {
	var answers [50]answer
	var clients errgroup.Group
	for i := range answers {
		clients.Go(func() (err error) {
			answers[i], err = d.service.book(ctx, rider, "station")
			return err
		})
	}
	if err := clients.Wait(); err != nil {
		return err
	}
	var ran, replayed, inFlight int
	for _, a := range answers {
		switch {
		case a.status == http.StatusConflict:
			inFlight++
		case a.status != http.StatusCreated:
			return fmt.Errorf("a duplicate got %d %s", a.status, a.body)
		case a.replayed:
			replayed++
		default:
			ran++
		}
	}
	d.say("answers", "%d ran, %d were told to wait (409), %d got the replay", ran, inFlight, replayed)
	if ran != 1 {
		return errors.New("exactly one duplicate should have run")
	}
	return nil
}

func (d *demo) crashAndRetry(ctx context.Context, rider string) error {
	if err := d.crash(ctx, rider); err != nil {
		return err
	}
	var a answer
	told := false
	err := until(ctx, "the lease to end", func() (done bool, err error) {
		if a, err = d.service.book(ctx, rider, "museum"); a.status == http.StatusConflict && !told {
			told = true
			d.say("retry", "409, until the dead process's lease of %v is over", d.config.Lease)
		}
		return a.status != http.StatusConflict, err
	})
	if err != nil {
		return err
	}
	return d.show("retry", a, http.StatusCreated, false)
}

func (d *demo) crashAndLeave(ctx context.Context, rider string) error {
	d.config.Janitor = true // Only now, or it might have beaten the last scene's client.
	if err := d.crash(ctx, rider); err != nil {
		return err
	}
	if err := d.settle(ctx, rider); err != nil {
		return err
	}
	d.say("janitor", "finished the ride by itself, and sent the staged receipts")
	_, err := d.expect(ctx, "much later", rider, "museum", http.StatusCreated, true)
	return err
}

// crash kills the service at the worst moment: the card is charged, and the service has not heard so.
func (d *demo) crash(ctx context.Context, rider string) error {
	d.partners.onNextCharge(d.service.kill)
	if a, err := d.service.book(ctx, rider, "museum"); err == nil {
		return fmt.Errorf("the service should have died, but answered %d %s", a.status, a.body)
	}
	row, err := d.key(ctx, rider)
	if err != nil {
		return err
	}
	if row == nil || row.State != backend.Running || len(d.partners.done(chargesPath, rider)) != 1 {
		return errors.New("the crash should have left an unfinished key and a charge")
	}
	d.say("first", "no answer: process %d is dead, the card is charged, and the key is at %q", d.service.pid, row.RecoveryPoint)
	return d.restart(ctx)
}

func (d *demo) restart(ctx context.Context) error {
	service, err := d.config.start(ctx)
	if err == nil {
		d.service = service
	}
	return err
}

func (d *demo) expect(ctx context.Context, label, rider, destination string, status int, replayed bool) (answer, error) {
	a, err := d.service.book(ctx, rider, destination)
	if err != nil {
		return a, err
	}
	return a, d.show(label, a, status, replayed)
}

// show prints an answer, and fails if it is not the expected one.
func (d *demo) show(label string, a answer, status int, replayed bool) error {
	if a.replayed {
		d.say(label, "%d %s (replayed)", a.status, a.body)
	} else {
		d.say(label, "%d %s", a.status, a.body)
	}
	if a.status != status || a.replayed != replayed {
		return fmt.Errorf("that answer should have had the status %d, and Idempotent-Replayed %t", status, replayed)
	}
	return nil
}

func (d *demo) say(label, format string, args ...any) {
	fmt.Fprintf(d.out, "   %-11s %s\n", label, fmt.Sprintf(format, args...))
}
