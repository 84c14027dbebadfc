package torture

import (
	"bytes"
	"context"
	crand "crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"
)

// declined is the provider's answer in place of a charge's id.
const declined = "declined"

// message is what a replica sends to the provider. Key is a Call's key or a job's id.
type message struct {
	Key, Request string
	Amount       int
	Think        time.Duration
}

type charge struct{ id, request string }

// provider stands in for another system. It drops repeats of a key, and
// sometimes fails after it has acted.
type provider struct {
	url string

	mu       sync.Mutex
	charges  map[string]charge // By the provider's key.
	receipts map[string]string // From a job's id to its request.
	repeats  int
}

func startProvider(t *testing.T) *provider {
	t.Helper()
	p := &provider{charges: map[string]charge{}, receipts: map[string]string{}}
	server := httptest.NewServer(p)
	t.Cleanup(server.Close)
	p.url = server.URL
	return p
}

func (p *provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var m message
	if err := json.NewDecoder(r.Body).Decode(&m); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	answer := p.act(r.URL.Path, m)
	time.Sleep(m.Think)
	if rand.N(25) == 0 {
		w.WriteHeader(http.StatusBadGateway)
		return
	}
	fmt.Fprint(w, answer)
}

func (p *provider) act(path string, m message) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if path == "/receipts" {
		p.receipts[m.Key] = m.Request
		return ""
	}
	c, seen := p.charges[m.Key]
	switch {
	case seen:
		p.repeats++
	case m.Amount == overLimit:
		c = charge{declined, m.Request}
	default:
		c = charge{crand.Text(), m.Request}
	}
	p.charges[m.Key] = c
	return c.id
}

func (p *provider) books() (charges map[string]charge, receipts map[string]string, repeats int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.charges), maps.Clone(p.receipts), p.repeats
}

type providerClient struct {
	url  string
	http *http.Client
}

func (c providerClient) post(ctx context.Context, path string, m message) (string, error) {
	body, err := json.Marshal(m)
	if err != nil {
		return "", err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url+path, bytes.NewReader(body))
	if err != nil {
		return "", err
	}
	res, err := c.http.Do(req)
	if err != nil {
		return "", err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%w: it answered %d", errProvider, res.StatusCode)
	}
	answer, err := io.ReadAll(res.Body)
	return string(answer), err
}
