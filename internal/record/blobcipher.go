package record

import (
	"crypto/rand"
	"io"
	"sync"

	"github.com/minio/sio"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/keyring"
)

// The DARE format seals each 64 KiB by itself, between a header and a tag.
const (
	plainChunk  = 64 << 10
	sealedChunk = plainChunk + 32
)

func cipherOf(ring *keyring.Ring, row *backend.Row) (sio.Config, error) {
	key, err := subkey(ring, row, row.Blob)
	return sio.Config{Key: key, MinVersion: sio.Version20, CipherSuites: []byte{sio.AES_256_GCM}}, err
}

// encrypted returns the ciphertext of body. It can seek, because S3 clients retry only an upload that they can rewind.
func encrypted(body *io.SectionReader, config sio.Config) (*io.SectionReader, error) {
	size, err := sio.EncryptedSize(uint64(body.Size())) //nolint:gosec // A size is not negative.
	if err != nil {
		return nil, err
	}
	// With one nonce, every pass gives the same bytes. That is safe, as the body does not change and the key is this object's own.
	config.Nonce = new([12]byte)
	rand.Read(config.Nonce[:])
	return io.NewSectionReader(&encrypter{body: body, config: config}, 0, int64(size)), nil //nolint:gosec // sio caps it at 2^48.
}

// encrypter goes on from where its last read ended, or else starts again at the chunk that is asked for.
type encrypter struct {
	body   *io.SectionReader
	config sio.Config

	mu     sync.Mutex
	stream io.Reader
	offset int64
}

func (e *encrypter) ReadAt(p []byte, offset int64) (n int, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.stream == nil || offset != e.offset {
		err = e.restart(offset)
	}
	if err == nil {
		n, err = io.ReadFull(e.stream, p)
	}
	if e.offset = offset + int64(n); err != nil {
		e.stream = nil
	}
	return n, err
}

func (e *encrypter) restart(offset int64) (err error) {
	chunk := offset / sealedChunk
	e.config.SequenceNumber = uint32(chunk) //nolint:gosec // sio allows 2^32 chunks.
	rest := io.NewSectionReader(e.body, chunk*plainChunk, e.body.Size()-chunk*plainChunk)
	if e.stream, err = sio.EncryptReader(rest, e.config); err == nil {
		_, err = io.CopyN(io.Discard, e.stream, offset%sealedChunk)
	}
	return err
}
