package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"sync"
)

// partners stands in for a payment provider and a mailer. Like real ones, they
// outlive the service's crashes, and act once for each idempotency key.
type partners struct {
	mu   sync.Mutex
	acts map[string]act // By path and key.
	// afterCharge, if set, runs once: after the next charge is made, and before it is answered.
	afterCharge func()
}

// act is a charge or refund that was made, or a receipt that was sent.
type act struct {
	id, path string
	ride     ride
}

const (
	chargesPath  = "/charges"
	refundsPath  = "/refunds"
	receiptsPath = "/receipts"
)

func newPartners() *partners { return &partners{acts: map[string]act{}} }

func (p *partners) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	made := act{id: "ch_" + rand.Text()[:12], path: r.URL.Path}
	if err := json.NewDecoder(r.Body).Decode(&made.ride); err != nil {
		http.Error(w, "send a ride", http.StatusBadRequest)
		return
	}
	key := made.path + " " + r.Header.Get("Idempotency-Key")

	p.mu.Lock()
	defer p.mu.Unlock()
	if _, seen := p.acts[key]; !seen {
		p.acts[key] = made
	}
	if made.path == chargesPath && p.afterCharge != nil {
		p.afterCharge()
		p.afterCharge = nil
	}
	_, _ = io.WriteString(w, p.acts[key].id)
}

func (p *partners) onNextCharge(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.afterCharge = f
}

// done returns what was done at a path for a rider.
func (p *partners) done(path, rider string) (acts []act) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, a := range p.acts {
		if a.path == path && a.ride.Rider == rider {
			acts = append(acts, a)
		}
	}
	return acts
}

// partnerClient is the service's side of the partners: their URL.
type partnerClient string

func (c partnerClient) charge(ctx context.Context, key string, r ride) (id string, err error) {
	body, err := json.Marshal(r)
	if err != nil {
		return "", err
	}
	return c.post(ctx, chargesPath, key, body)
}

func (c partnerClient) mail(ctx context.Context, key string, receipt []byte) error {
	_, err := c.post(ctx, receiptsPath, key, receipt)
	return err
}

func (c partnerClient) post(ctx context.Context, path, key string, body []byte) (string, error) {
	a, err := post(ctx, string(c)+path, http.Header{"Idempotency-Key": {key}}, body)
	if err == nil && a.status != http.StatusOK {
		err = fmt.Errorf("%s answered %d", path, a.status)
	}
	return a.body, err
}

// answer is an HTTP response, read whole.
type answer struct {
	status   int
	replayed bool
	body     string
}

func post(ctx context.Context, url string, header http.Header, body []byte) (answer, error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return answer{}, err
	}
	// On a reused connection net/http would retry a keyed request by itself, and hide a crash.
	r.Header, r.Close = header, true
	r.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		return answer{}, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return answer{response.StatusCode, response.Header.Get("Idempotent-Replayed") == "true", string(bytes.TrimSpace(text))}, err
}
