package idemhttp

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"

	"github.com/onceward/onceward/internal/callkey"
	"github.com/onceward/onceward/internal/keyheader"
)

const keyHeader = "Idempotency-Key"

// giveKey sees that r has a key. It is fresh if no earlier request can have carried it.
func giveKey(r *http.Request) (key string, fresh bool, err error) {
	if key, err = keyheader.Parse(r.Header); err != nil {
		return "", false, fmt.Errorf("idemhttp: %w", err)
	}
	// A client builds a redirected request from its caller's headers, which lack the key that was added here.
	if from := r.Response; from != nil && from.Request != nil {
		if earlier, _ := keyheader.Parse(from.Request.Header); earlier != "" {
			if key == "" {
				key, r.Header[keyHeader] = earlier, []string{earlier}
			}
			return key, false, nil
		}
	}
	call := callkey.From(r.Context())
	if key == "" {
		if fresh = call == nil; fresh {
			key = newKey()
		} else {
			key = call.Key
		}
		r.Header.Set(keyHeader, key)
	}
	if call != nil && key == call.Key {
		sum, err := digest(r)
		if err != nil {
			return "", false, fmt.Errorf("idemhttp: read the request's body: %w", err)
		}
		if !call.Claim(sum) {
			return "", false, ErrSharedKey
		}
	}
	return key, fresh, nil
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
