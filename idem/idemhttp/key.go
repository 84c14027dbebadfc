package idemhttp

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/onceward/onceward/internal/callkey"
	"github.com/onceward/onceward/internal/keyheader"
)

const keyHeader = "Idempotency-Key"

// giveKey sees that r has a key. It is fresh if no earlier request can have carried it.
// If the key was taken from a Call, the caller must give it back unless the request succeeds.
func (t *Transport) giveKey(r *http.Request, earlier *history) (key string, fresh, taken bool, err error) {
	if key, err = keyheader.Parse(r.Header); err != nil {
		return "", false, false, fmt.Errorf("idemhttp: %w", err)
	}
	call, own := callkey.From(r.Context()), key != ""
	switch {
	case own:
	case earlier != nil: // A client builds a redirected request from its caller's headers, which lack the key that was added here.
		key = earlier.key
	case call != nil:
		key = call.Key
	default:
		if err := callkey.Missing(r.Context()); err != nil {
			return "", false, false, err
		}
		key, fresh = newKey(), true
	}
	switch {
	case t.config.QuoteKey:
		quoted, err := quote(key)
		if err != nil {
			return "", false, false, err
		}
		r.Header.Set(keyHeader, quoted)
	case !own:
		r.Header.Set(keyHeader, key)
	}
	if earlier != nil || call == nil || key != call.Key {
		return key, fresh, false, nil
	}
	sum, err := digest(r)
	if err != nil {
		return "", false, false, fmt.Errorf("idemhttp: read the request's body: %w", err)
	}
	// An equal request is a retry only after a failure. Otherwise it is a second payment, which would get the first one's answer.
	if !call.Claim(sum) || !own && !call.Taken.CompareAndSwap(false, true) {
		return "", false, false, ErrSharedKey
	}
	return key, false, !own, nil
}

var errNotASCII = errors.New("idemhttp: with Config.QuoteKey, the idempotency key must be ASCII")

var quotedEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// quote writes a key as a string of RFC 9651, which has no way to hold what is not printable ASCII.
func quote(key string) (string, error) {
	if strings.ContainsFunc(key, func(c rune) bool { return c < ' ' || c > '~' }) {
		return "", errNotASCII
	}
	return `"` + quotedEscapes.Replace(key) + `"`, nil
}

// settleKey tells the request's Call, if it has the key, whether another request may retry this one.
func settleKey(ctx context.Context, key string, taken bool, res *http.Response) {
	switch call := callkey.From(ctx); {
	case call == nil || call.Key != key:
	case res != nil && res.StatusCode < http.StatusBadRequest && !keepsMethod(res.StatusCode):
		call.Taken.Store(true)
	case taken:
		call.Taken.Store(false)
	}
}

// newKey returns a version 4 UUID, the one form that every server takes.
func newKey() string {
	var b [16]byte
	rand.Read(b[:])
	b[6], b[8] = b[6]&0x0f|0x40, b[8]&0x3f|0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}

func hasBody(r *http.Request) bool { return r.Body != nil && r.Body != http.NoBody }

// digest tells requests apart. One whose body can be read only once is like no other.
func digest(r *http.Request) (string, error) {
	h := sha256.New()
	fmt.Fprintf(h, "%s %s\n", r.Method, r.URL)
	if hasBody(r) {
		if r.GetBody == nil {
			return rand.Text(), nil
		}
		// GetBody may rewind the reader that Body shares, so Body is replaced afterwards.
		body, err := r.GetBody()
		if err != nil {
			return "", err
		}
		defer body.Close()
		if _, err := io.Copy(h, body); err != nil {
			return "", err
		}
		again, err := r.GetBody()
		if err != nil {
			return "", err
		}
		r.Body.Close()
		r.Body = again
	}
	return string(h.Sum(nil)), nil
}
