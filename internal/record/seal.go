package record

import (
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/internal/secret"
)

// Seal encrypts the row's secret columns with the ring's current key. With a
// nil ring it only marks them as clear.
func Seal(ring *keyring.Ring, row *backend.Row) error {
	if row.SealedWith = (*secret.Ring)(ring).Current(); row.SealedWith == "" {
		return nil
	}
	return eachSecret(ring, row, func(aead cipher.AEAD, value, bound []byte) ([]byte, error) {
		return aead.Seal(nil, nil, value, bound), nil //nolint:gosec // This AEAD makes its own random nonce.
	})
}

// Open returns the row with its secret columns in clear. It does not change the given one.
func Open(ring *keyring.Ring, row *backend.Row) (*backend.Row, error) {
	if row.SealedWith == "" {
		return row, nil
	}
	opened := *row
	return &opened, eachSecret(ring, &opened, func(aead cipher.AEAD, value, bound []byte) ([]byte, error) {
		value, err := aead.Open(nil, nil, value, bound)
		if err != nil {
			return nil, errors.New("the row was altered, or its encryption key's secret has changed")
		}
		return value, nil
	})
}

func eachSecret(ring *keyring.Ring, row *backend.Row, f func(aead cipher.AEAD, value, bound []byte) ([]byte, error)) error {
	key, err := subkey(ring, row, "row")
	if err != nil {
		return err
	}
	aead, err := newGCM(key)
	if err != nil {
		return err
	}
	// An empty response is sealed too, so that blanking a column is detected.
	answered := row.State == backend.Finished
	for _, c := range []struct {
		name   string
		value  *[]byte
		always bool
	}{
		{"steps", &row.Steps, false},
		{"request", &row.Request, false},
		{"response_headers", &row.Headers, answered},
		{"response_body", &row.Body, answered},
	} {
		if len(*c.value) == 0 && !c.always {
			continue
		}
		bound := fmt.Appendf(nil, "%s %x %d %s", c.name, row.Fingerprint, row.Status, row.Encoding)
		if *c.value, err = f(aead, *c.value, bound); err != nil {
			return err
		}
	}
	return nil
}

func newGCM(key []byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// subkey gives each use of each key its own cipher key. That binds a value to
// its row, and keeps GCM far from its limit on random nonces.
func subkey(ring *keyring.Ring, row *backend.Row, purpose string) ([]byte, error) {
	return (*secret.Ring)(ring).Derive(row.SealedWith, row.Nonce, "onceward "+purpose+"\x00"+row.Scope+"\x00"+row.Key)
}
