package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/operator"
	"github.com/onceward/onceward/janitor"
)

const scope = "café's ✓"

// guards holds the settings of each guard, by the first part of its routes.
var guards = map[string]idem.Config{
	"plain": {}, "per-route": {PerRoute: true}, "encrypted": {}, "detached": {Detached: true}, "at-most-once": {AtMostOnce: true},
	"windowed": windowed,
}

type service[Tx any] struct {
	http.ServeMux
	store  store[Tx]
	insert func(ctx context.Context, tx Tx, key, effect string) error
	ring   *keyring.Ring
	guard  *idem.Guard[Tx]
}

// flow does a request's work, and returns the results of its parts.
type flow func(ctx context.Context, key string) ([]string, error)

func (s *service[Tx]) route() (err error) {
	// Each version encrypts with a key of its own, as in the middle of a rotation.
	current, other := keyring.Key{ID: "a", Secret: bytes.Repeat([]byte("a"), 32)}, keyring.Key{ID: "b", Secret: bytes.Repeat([]byte("b"), 32)}
	if *name == "released" {
		current, other = other, current
	}
	if s.ring, err = keyring.New(current, other); err != nil {
		return err
	}
	for prefix, config := range guards {
		// Nothing runs out by itself: the tests move the rows' times instead.
		config.Lease, config.Timeout, config.StoreTimeout = 10*time.Minute, 10*time.Minute, time.Minute
		config.Scope = func(*http.Request) (string, error) { return scope, nil }
		if prefix == "encrypted" {
			config.Keyring = s.ring
		}
		if s.guard, err = idem.New(s.store, config); err != nil {
			return err
		}
		for path, f := range map[string]flow{"order": s.order, "payment": s.pay} {
			s.Handle("POST /"+prefix+"/"+path, s.guard.Wrap(handler(f)))
			s.Handle("POST /"+prefix+"/"+path+"/do", do(s.guard, f))
		}
	}
	s.Handle("POST /janitor", command(s.runJanitor))
	s.Handle("POST /sweep", command(s.sweep))
	s.Handle("POST /release", command(s.release))
	s.Handle("POST /retry", command(s.retryJobs))
	s.Handle("POST /chain", command(s.stageChain))
	return nil
}

// refusal is a status other than 200 from the partner, which the handler passes on.
type refusal int

func (r refusal) Error() string { return "the partner answered " + strconv.Itoa(int(r)) }

// ask tells the partner where a key's work has got to. The partner may hold it there, or refuse.
func ask(ctx context.Context, key, point, detail string) error {
	query := url.Values{"who": {*name}, "key": {key}, "point": {point}, "detail": {detail}}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, *partner+"?"+query.Encode(), nil)
	if err != nil {
		return err
	}
	res, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return refusal(res.StatusCode)
	}
	return nil
}

// write makes an effect in the running Step's transaction, or else in the request's.
func (s *service[Tx]) write(ctx context.Context, key, what string) (string, error) {
	tx, err := s.guard.Tx(ctx)
	if err != nil {
		return "", err
	}
	effect := what + " by " + *name
	return effect, s.insert(ctx, tx, key, effect)
}

// order takes one commit, and stages a job.
func (s *service[Tx]) order(ctx context.Context, key string) ([]string, error) {
	if err := ask(ctx, key, "admit", ""); err != nil {
		return nil, err
	}
	ordered, err := s.write(ctx, key, "ordered")
	if err != nil {
		return nil, err
	}
	_, err = idem.Stage(ctx, "receipt", []byte(key))
	return []string{ordered}, err
}

// pay takes a Step, a Call and a last commit.
func (s *service[Tx]) pay(ctx context.Context, key string) ([]string, error) {
	if err := ask(ctx, key, "admit", ""); err != nil {
		return nil, err
	}
	reserved, err := idem.Step(ctx, s.guard, "reserved", func(ctx context.Context, _ Tx) (string, error) {
		if key == "undone" {
			addUndo(ctx)
		}
		return s.write(ctx, key, "reserved")
	})
	if err != nil {
		return nil, err
	}
	if err := ask(ctx, key, "approve", ""); err != nil {
		return nil, err
	}
	charged, err := idem.Call(ctx, "charged", func(ctx context.Context, callKey string) (string, error) {
		return "charged by " + *name, ask(ctx, key, "charge", callKey)
	})
	if err != nil {
		return nil, err
	}
	if err := ask(ctx, key, "book", ""); err != nil {
		return nil, err
	}
	booked, err := s.write(ctx, key, "booked")
	return []string{reserved, charged, booked}, err
}

// handler answers with the results, and with a body that shows the request, differs on each run, and is worth compressing.
func handler(f flow) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		var results []string
		if err == nil {
			results, err = f(r.Context(), r.Header.Get("Idempotency-Key"))
		}
		status := http.StatusCreated
		if refused, ok := errors.AsType[refusal](err); ok {
			status = int(refused)
		} else if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Results", strings.Join(results, ", "))
		w.WriteHeader(status)
		fmt.Fprintf(w, "%s %s %s\n%s", r.URL.RawQuery, r.Header.Get("Content-Type"), body, strings.Repeat(rand.Text()+"\x00\xff", 100))
	}
}

// do runs a flow under idem.Do, with the request's body as its input. ErrRejected is a 422, and any other error a 500 with its text.
func do[Tx any](guard *idem.Guard[Tx], f flow) http.Handler {
	return command(func(w http.ResponseWriter, r *http.Request) error {
		var input map[string]int
		if err := json.NewDecoder(r.Body).Decode(&input); err != nil {
			return err
		}
		key := r.Header.Get("Idempotency-Key")
		results, err := idem.Do(r.Context(), guard, scope, key, input, func(ctx context.Context, _ map[string]int) ([]string, error) {
			results, err := f(ctx, key)
			if refused, ok := errors.AsType[refusal](err); ok && refused < http.StatusInternalServerError {
				err = errors.Join(err, idem.Reject(ctx, int(refused)))
			}
			return results, err
		})
		if isRejected(err) {
			w.WriteHeader(http.StatusUnprocessableEntity)
			return nil
		}
		if err == nil {
			w.Header().Set("Results", strings.Join(results, ", "))
			w.WriteHeader(http.StatusCreated)
		}
		return err
	})
}

func command(f func(http.ResponseWriter, *http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := f(w, r); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	}
}

// runJanitor works for as long as the partner holds it at the point "janitor". It takes
// one key at a time, in the order in which they fell due, and gives each two tries.
func (s *service[Tx]) runJanitor(_ http.ResponseWriter, r *http.Request) error {
	j, err := janitor.New(s.store, janitor.Config{
		Handler: s, Keyring: s.ring, Concurrency: 1, MaxAttempts: 2,
		PollInterval: 10 * time.Millisecond, Backoff: 10 * time.Minute, SweepInterval: 100_000 * time.Hour,
		Deliver: func(ctx context.Context, job janitor.Job) error {
			return ask(ctx, string(job.Payload), job.Kind, job.ID)
		},
	})
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancelCause(r.Context())
	go func() { stop(ask(ctx, "", "janitor", "")) }()
	j.Run(ctx)
	return nil
}

func (s *service[Tx]) sweep(w http.ResponseWriter, r *http.Request) error {
	j, err := janitor.New(s.store, janitor.Config{})
	if err != nil {
		return err
	}
	deleted, err := j.Sweep(r.Context())
	if err == nil {
		fmt.Fprint(w, deleted)
	}
	return err
}

func (s *service[Tx]) release(_ http.ResponseWriter, r *http.Request) error {
	o, err := operator.New(s.store, operator.Config{Keyring: s.ring})
	if err == nil {
		_, err = o.ReleaseKey(r.Context(), scope, r.Header.Get("Idempotency-Key"))
	}
	return err
}

func (s *service[Tx]) retryJobs(w http.ResponseWriter, r *http.Request) error {
	o, err := operator.New(s.store, operator.Config{})
	if err != nil {
		return err
	}
	retried, err := o.RetryDeadJobs(r.Context())
	fmt.Fprint(w, retried)
	return err
}
