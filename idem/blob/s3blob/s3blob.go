// Package s3blob keeps large responses in Amazon S3, or a server that speaks its protocol.
package s3blob

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/url"
	"path"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/onceward/onceward/idem/blob"
)

const (
	// maxPrefix leaves room for the longest name in S3's 1024 bytes.
	maxPrefix = 120
	// maxSinglePut is the largest object that S3 takes in one request.
	maxSinglePut = 5 << 30
)

// Store is a [blob.Store] on one folder of a bucket.
type Store struct {
	client         *minio.Client
	bucket, prefix string
}

// New returns a store for the objects under prefix, such as "onceward/orders".
// Give each database a prefix of its own; an empty one is the whole bucket. The
// bucket must exist. New sends no request.
func New(client *minio.Client, bucket, prefix string) (*Store, error) {
	if client == nil {
		return nil, errors.New("s3blob: the client is nil")
	}
	if err := s3utils.CheckValidBucketName(bucket); err != nil {
		return nil, fmt.Errorf("s3blob: the bucket %q: %w", bucket, err)
	}
	if prefix != "" {
		folder := "/" + strings.TrimSuffix(prefix, "/")
		// Servers and proxies disagree on what "//" and ".." mean.
		if len(prefix) > maxPrefix || !utf8.ValidString(prefix) || folder == "/" || path.Clean(folder) != folder {
			return nil, fmt.Errorf("s3blob: the prefix %q must be a clean relative path, in at most %d bytes of UTF-8", prefix, maxPrefix)
		}
		prefix = folder[1:] + "/"
	}
	return &Store{client: client, bucket: bucket, prefix: prefix}, nil
}

// Put uploads size bytes from r. Up to 5 GiB they are streamed in one request,
// which needs no buffer for parts and leaves none behind after a crash.
func (s *Store) Put(ctx context.Context, name string, r io.Reader, size int64) error {
	_, err := s.client.PutObject(ctx, s.bucket, s.prefix+name, r, size, minio.PutObjectOptions{DisableMultipart: size <= maxSinglePut})
	return s.explain("put", err)
}

// Get opens an object.
func (s *Store) Get(ctx context.Context, name string) (io.ReadCloser, error) {
	// The client's own GetObject would report a missing object only at the first read.
	body, _, _, err := minio.Core{Client: s.client}.GetObject(ctx, s.bucket, s.prefix+name, minio.GetObjectOptions{})
	return body, s.explain("get", err)
}

// Delete removes an object. A missing one is no error.
func (s *Store) Delete(ctx context.Context, name string) error {
	err := s.client.RemoveObject(ctx, s.bucket, s.prefix+name, minio.RemoveObjectOptions{})
	if minio.ToErrorResponse(err).Code == minio.NoSuchKey { // S3 itself answers 204.
		return nil
	}
	return s.explain("delete", err)
}

// List yields every object under the prefix, and stops after an error.
func (s *Store) List(ctx context.Context) iter.Seq2[blob.Object, error] {
	return func(yield func(blob.Object, error) bool) {
		for info := range s.client.ListObjectsIter(ctx, s.bucket, minio.ListObjectsOptions{Prefix: s.prefix, Recursive: true}) {
			object := blob.Object{Name: strings.TrimPrefix(info.Key, s.prefix), Modified: info.LastModified}
			if !yield(object, s.explain("list", info.Err)) || info.Err != nil {
				return
			}
		}
		// The client ends a cancelled listing as if it were whole.
		if err := ctx.Err(); err != nil {
			yield(blob.Object{}, s.explain("list", err))
		}
	}
}

var address = regexp.MustCompile(`https?://\S+`)

// explain leaves out whatever may quote an object's name, and so a scope, which is never logged.
func (s *Store) explain(verb string, err error) error {
	if err == nil {
		return nil
	}
	if failed, ok := errors.AsType[*url.Error](err); ok {
		err = failed.Err
	}
	if answer, ok := errors.AsType[minio.ErrorResponse](err); ok && answer.StatusCode != 0 {
		// The message is the server's, or a proxy's whole page. Without one, the client words the code itself.
		answer.Message, answer.Key, answer.Resource = "", "", ""
		err = fmt.Errorf("status %d, code %q, request %q: %w", answer.StatusCode, answer.Code, answer.RequestID, answer)
	} else if address.MatchString(err.Error()) { // The client repeats the URL when a connection is closed.
		err = errors.New(address.ReplaceAllString(err.Error(), "[URL]"))
	}
	return fmt.Errorf("s3blob: %s in the bucket %s: %w", verb, s.bucket, err)
}
