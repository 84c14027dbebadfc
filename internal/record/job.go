package record

import (
	"crypto/cipher"
	"errors"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/internal/secret"
)

// SealJob encrypts a job's payload with the ring's current key, if there is one. The
// result opens only under the job's id, kind, scope and key.
func SealJob(ring *keyring.Ring, job *backend.Job) error {
	if job.SealedWith = (*secret.Ring)(ring).Current(); job.SealedWith == "" {
		return nil
	}
	aead, err := jobCipher(ring, job)
	if err == nil {
		job.Payload = aead.Seal(nil, nil, job.Payload, []byte(job.Kind)) //nolint:gosec // This AEAD makes its own random nonce.
	}
	return err
}

// ErrJobAltered means that the ring has a job's key, but the payload does not open with it.
var ErrJobAltered = errors.New("the job was altered, or its encryption key's secret has changed")

// OpenJob returns a job's payload in clear.
func OpenJob(ring *keyring.Ring, job *backend.Job) ([]byte, error) {
	if job.SealedWith == "" {
		return job.Payload, nil
	}
	aead, err := jobCipher(ring, job)
	if err != nil {
		return nil, err
	}
	payload, err := aead.Open(nil, nil, job.Payload, []byte(job.Kind))
	if err != nil {
		return nil, ErrJobAltered
	}
	return payload, nil
}

func jobCipher(ring *keyring.Ring, job *backend.Job) (cipher.AEAD, error) {
	key, err := (*secret.Ring)(ring).Derive(job.SealedWith, []byte(job.ID), "onceward job\x00"+job.Scope+"\x00"+job.Key)
	if err != nil {
		return nil, err
	}
	return newGCM(key)
}
