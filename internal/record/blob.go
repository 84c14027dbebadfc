package record

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"io"
	"strings"

	"github.com/minio/sio"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/blob"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/internal/keyheader"
	"github.com/onceward/onceward/internal/secret"
)

// BlobName returns the name of a row's object. It is built from the row's own
// key, so no column can point at another caller's response.
func BlobName(id backend.ID, suffix string) string {
	return segment(id.Scope) + "/" + segment(id.Key) + "/" + segment(suffix)
}

// fold breaks a long segment, as file systems and some object stores allow 255 bytes between slashes.
const fold, foldAfter = "!/", 200

func segment(s string) string {
	text := base64.RawURLEncoding.EncodeToString([]byte(s))
	if len(text) > foldAfter {
		return text[:foldAfter] + fold + text[foldAfter:]
	}
	return text
}

// ParseBlobName reverses [BlobName], and refuses a name that [PutBlob] could not have made.
func ParseBlobName(name string) (id backend.ID, suffix string, ok bool) {
	parts := strings.Split(strings.ReplaceAll(name, fold, ""), "/")
	if len(parts) != 3 {
		return id, "", false
	}
	for i, part := range parts {
		text, err := base64.RawURLEncoding.DecodeString(part)
		if parts[i] = string(text); err != nil {
			return id, "", false
		}
	}
	id, suffix = backend.ID{Scope: parts[0], Key: parts[1]}, parts[2]
	key, route, routed := strings.Cut(id.Key, RouteSeparator)
	valid := keyheader.Check(id.Scope) == nil && keyheader.Check(key) == nil && (!routed || keyheader.Check(route) == nil)
	return id, suffix, valid && strings.HasPrefix(suffix, blobPrefix) && BlobName(id, suffix) == name
}

// RouteSeparator joins a key to the hash of its route. No key can hold it.
const RouteSeparator = "\t"

const blobPrefix = "response-"

// PutBlob uploads a body under a new name, and points the row at it.
func PutBlob(ctx context.Context, blobs blob.Store, ring *keyring.Ring, row *backend.Row, body *io.SectionReader) error {
	sum := sha256.New()
	if _, err := io.Copy(sum, io.NewSectionReader(body, 0, body.Size())); err != nil {
		return err
	}
	row.Encoding, row.Body, row.Blob = InBlob, sum.Sum(nil), blobPrefix+rand.Text()
	name := BlobName(row.ID, row.Blob)
	if row.SealedWith = (*secret.Ring)(ring).Current(); row.SealedWith != "" {
		config, err := cipherOf(ring, row)
		if err == nil {
			body, err = encrypted(body, config)
		}
		if err != nil {
			return err
		}
	}
	return RedactBlobError(blobs.Put(ctx, name, body, body.Size()), name)
}

// GetBlob writes an opened row's body to w. What w got is good only if there is no error.
func GetBlob(ctx context.Context, blobs blob.Store, ring *keyring.Ring, row *backend.Row, w io.Writer) error {
	name := BlobName(row.ID, row.Blob)
	object, err := blobs.Get(ctx, name)
	if err != nil {
		return RedactBlobError(err, name)
	}
	defer object.Close()
	var body io.Reader = object
	if row.SealedWith != "" {
		config, err := cipherOf(ring, row)
		if err == nil {
			body, err = sio.DecryptReader(object, config)
		}
		if err != nil {
			return err
		}
	}
	sum := sha256.New()
	if _, err := io.Copy(io.MultiWriter(w, sum), body); err != nil {
		return RedactBlobError(err, name)
	}
	if !bytes.Equal(sum.Sum(nil), row.Body) {
		return errors.New("the object is not the response that was stored")
	}
	return nil
}

// RedactBlobError takes objects' names, which encode scopes, out of the text of a blob
// store's error. The name is that of the call's object, or empty for a listing.
func RedactBlobError(err error, name string) error {
	if err == nil {
		return nil
	}
	// A name may be quoted in part, or with its slashes escaped, so each word that has its start or its end goes.
	start, _, _ := strings.Cut(name, "/")
	start, end := start[:min(len(start), 8)], segment(blobPrefix)
	words := strings.Fields(err.Error())
	for i, word := range words {
		if start != "" && strings.Contains(word, start) || strings.Contains(word, end) {
			words[i] = "[object]"
		}
	}
	return redactedError{strings.Join(words, " "), err}
}

type redactedError struct {
	text string
	err  error
}

func (e redactedError) Error() string { return e.text }
func (e redactedError) Unwrap() error { return e.err }
