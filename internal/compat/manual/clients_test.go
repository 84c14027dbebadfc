package manual_test

import (
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemhttp"
	"github.com/onceward/onceward/idem/idemtest"
)

// This is the client of docs/clients.md.

func newClient(config idemhttp.Config) (*http.Client, error) {
	transport, err := idemhttp.New(config) // Config.Hosts names the servers, such as "payments.internal:8443".
	if err != nil {
		return nil, err
	}
	client := &http.Client{
		Transport: transport,
		// A login page's 200 must not pass for the payment's answer.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	return client, nil
}

func pay(client *http.Client, req *http.Request, cart *cart) error {
	key, err := cart.PaymentKey() // This returns the stored key, or else stores a new one.
	if err != nil {
		return err
	}
	req.Header.Set("Idempotency-Key", key)
	res, err := client.Do(req)
	if err != nil {
		return err // The outcome is unknown, so the cart keeps its key.
	}
	defer res.Body.Close()
	switch res.StatusCode {
	case http.StatusCreated:
		return cart.MarkPaid()
	case http.StatusPaymentRequired:
		return cart.MarkDeclined() // Only this drops the key, so that another card can be tried.
	default:
		return errors.New(res.Status) // The outcome is unknown here too.
	}
}

// cart is what the client remembers of a purchase.
type cart struct {
	key  string
	paid bool
}

func (c *cart) PaymentKey() (string, error) {
	if c.key == "" {
		c.key = rand.Text()
	}
	return c.key, nil
}

func (c *cart) MarkPaid() error {
	c.paid = true
	return nil
}

func (c *cart) MarkDeclined() error {
	c.key = ""
	return nil
}

func TestTheClientPaysOnceAfterEveryUnknownOutcome(t *testing.T) {
	guard, _, _ := idemtest.NewGuard(t, idem.Config{})
	for name, interruption := range map[string]http.HandlerFunc{
		"another 500":   func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) },
		"a proxy's 404": http.NotFound,
		"a login page":  func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/login", http.StatusFound) },
		"no answer":     func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		t.Run(name, func(t *testing.T) {
			var cards provider
			var interrupted, providerAnswers atomic.Bool
			payments := guard.Wrap(chargeCard(&cards, &providerAnswers))
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				switch {
				case r.URL.Path == "/login":
					w.WriteHeader(http.StatusOK)
				case interrupted.Load():
					interruption(w, r)
				default:
					payments.ServeHTTP(w, r)
				}
			}))
			defer server.Close()
			client, err := newClient(idemhttp.Config{
				Hosts: []string{server.Listener.Addr().String()}, Base: server.Client().Transport, Backoff: time.Millisecond, MaxAttempts: 2,
			})
			check(t, err)
			var purchase cart
			pressPay := func() error {
				req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, server.URL, strings.NewReader("tea"))
				check(t, err)
				return pay(client, req, &purchase)
			}

			if pressPay() == nil {
				t.Fatal("the 500 was taken for an answer")
			}
			interrupted.Store(true)
			if pressPay() == nil {
				t.Fatal("the interruption was taken for an answer")
			}
			interrupted.Store(false)
			providerAnswers.Store(true)
			check(t, pressPay())
			if !purchase.paid || cards.Count() != 1 {
				t.Errorf("the cart has paid=%v after %d charges, want true after 1", purchase.paid, cards.Count())
			}
		})
	}
}

// chargeCard always charges the card, but learns of that only if the provider answers.
func chargeCard(cards *provider, providerAnswers *atomic.Bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, err := idem.Call(r.Context(), "charged", func(ctx context.Context, key string) (Charge, error) {
			charge, err := cards.Charge(ctx, key, 5)
			if !providerAnswers.Load() {
				return Charge{}, errors.New("the provider timed out")
			}
			return charge, err
		})
		if err != nil {
			http.Error(w, "try again", http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusCreated)
	}
}
