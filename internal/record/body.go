package record

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"
)

// Values of response_encoding.
const (
	Identity = "identity"
	Gzip     = "gzip"
	// InBlob means that the body is an object, and the column holds its SHA-256.
	InBlob = "blob"
	// Omitted means that only the status and Location were kept.
	Omitted = "omitted"
	// Rerun means that only the steps were kept, and a retry runs the handler again.
	Rerun = "rerun"
)

// Values of fingerprint_version. Fingerprints of different versions never match.
const (
	FingerprintCustom  = 0
	FingerprintOfHTTP  = 1
	FingerprintOfInput = 2
)

// Rejection starts the body of a refusal outside HTTP, and its reason follows.
const Rejection = "rejected: "

// Below this size a row fits its page, and compression costs more than it saves.
const compressFrom = 1536

var compressors = sync.Pool{New: func() any {
	w, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed) // The level is valid.
	return w
}}

// EncodeBody compresses a body where that pays.
func EncodeBody(body []byte) (stored []byte, encoding string) {
	if len(body) < compressFrom {
		return body, Identity
	}
	var out bytes.Buffer
	w, _ := compressors.Get().(*gzip.Writer)
	defer compressors.Put(w)
	w.Reset(&out)
	if _, err := w.Write(body); err != nil || w.Close() != nil || out.Len() > len(body)-len(body)/8 {
		return body, Identity
	}
	return out.Bytes(), Gzip
}

// DecodeBody writes to w what [EncodeBody] was given, and refuses more than limit bytes.
func DecodeBody(w io.Writer, stored []byte, encoding string, limit int64) error {
	switch encoding {
	case Identity:
		_, err := w.Write(stored)
		return err
	case Gzip:
		r, err := gzip.NewReader(bytes.NewReader(stored))
		if err != nil {
			return err
		}
		n, err := io.Copy(w, io.LimitReader(r, limit+1))
		if err == nil && n > limit {
			return errors.New("the stored body is over Config.MaxResponseBytes")
		}
		return err
	default:
		return fmt.Errorf("unknown response encoding %q", encoding)
	}
}

// Retention rounds up the time from a row's creation to its expiry. The janitor
// reads one range of the index for each value in use, so there must be few.
func Retention(d time.Duration) time.Duration {
	unit := 24 * time.Hour
	switch {
	case d <= time.Second:
		unit = time.Millisecond
	case d <= 2*time.Minute:
		unit = time.Second
	case d <= 2*time.Hour:
		unit = time.Minute
	case d <= 96*time.Hour:
		unit = time.Hour
	}
	return (d + unit - 1).Truncate(unit)
}
