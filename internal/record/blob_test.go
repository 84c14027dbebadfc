package record_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"path"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/blob"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/internal/keyheader"
	"github.com/onceward/onceward/internal/record"
)

// lastObject is a blob store that remembers one object.
type lastObject struct {
	blob.Store
	name    string
	content []byte
	source  io.Reader
}

func (o *lastObject) Put(_ context.Context, name string, r io.Reader, size int64) (err error) {
	o.name, o.source = name, r
	if o.content, err = io.ReadAll(r); err == nil && int64(len(o.content)) != size {
		return fmt.Errorf("got %d bytes, announced as %d", len(o.content), size)
	}
	return err
}

func (o *lastObject) Get(_ context.Context, name string) (io.ReadCloser, error) {
	if name != o.name {
		return nil, fs.ErrNotExist
	}
	return io.NopCloser(bytes.NewReader(o.content)), nil
}

func FuzzBlob(f *testing.F) {
	const chunk = 64 << 10 // The unit of encryption.
	for _, size := range []uint32{1, chunk - 1, chunk, chunk + 1, 2 * chunk} {
		f.Add(size, false, size/2)
		f.Add(size, true, uint32(chunk+32))
	}
	f.Fuzz(func(t *testing.T, size uint32, encrypted bool, at uint32) {
		var ring *keyring.Ring
		if encrypted {
			ring = ringOf(t, "a")
		}
		body := bytes.Repeat([]byte("secret!!"), chunk/2)[:max(1, size%(4*chunk))]
		row, store := secretRow(), &lastObject{}
		check(t, record.PutBlob(t.Context(), store, ring, row, io.NewSectionReader(bytes.NewReader(body), 0, int64(len(body)))))
		equal(t, "the object has clear text", bytes.Contains(store.content, []byte("secret!!")), !encrypted && len(body) >= 8)
		id, suffix, ok := record.ParseBlobName(store.name)
		equal(t, "the janitor knows the object", ok && id == row.ID && suffix == row.Blob, true)

		var got bytes.Buffer
		check(t, record.GetBlob(t.Context(), store, ring, row, &got))
		equal(t, "the body is the same", bytes.Equal(got.Bytes(), body), true)

		whole := store.content
		i := int(at % uint32(len(whole)))
		tail := make([]byte, len(whole)-i)
		source, ok := store.source.(*io.SectionReader)
		equal(t, "the upload can be rewound", ok, true)
		_, err := source.ReadAt(tail, int64(i))
		check(t, err)
		equal(t, "a part that is read again is the same", bytes.Equal(tail, whole[i:]), true)
		_, err = source.Seek(0, io.SeekStart)
		check(t, err)
		check(t, iotest.TestReader(struct{ io.Reader }{source}, whole))

		altered := bytes.Clone(whole)
		altered[i] ^= 1
		for name, content := range map[string][]byte{"altered": altered, "shortened": whole[:i], "lengthened": append(whole, 0)} {
			store.content = content
			got.Reset()
			if err := record.GetBlob(t.Context(), store, ring, row, &got); err == nil && !bytes.Equal(got.Bytes(), body) {
				t.Errorf("an object that was %s passed for the body", name)
			}
		}
	})
}

// failingStore quotes the object's name in its errors, as a file system does.
type failingStore struct {
	blob.Store
	quote  func(name string) string
	atRead bool
}

func (s failingStore) Put(_ context.Context, name string, _ io.Reader, _ int64) error {
	return &fs.PathError{Op: "open", Path: s.quote(name), Err: fs.ErrPermission}
}

func (s failingStore) Get(ctx context.Context, name string) (io.ReadCloser, error) {
	err := s.Put(ctx, name, nil, 0)
	if s.atRead {
		return io.NopCloser(iotest.ErrReader(err)), nil
	}
	return nil, err
}

func TestBlobErrorsKeepTheirCauseAndLoseTheScope(t *testing.T) {
	for _, quote := range []func(string) string{strconv.Quote, url.QueryEscape, path.Dir, func(name string) string { return "/data/" + name[:20] }} {
		for _, ring := range []*keyring.Ring{nil, ringOf(t, "a")} {
			row := secretRow()
			row.Scope = strings.Repeat("sk_live_", 30)
			for _, err := range []error{
				record.PutBlob(t.Context(), failingStore{quote: quote}, ring, row, io.NewSectionReader(strings.NewReader("a"), 0, 1)),
				record.GetBlob(t.Context(), failingStore{quote: quote}, ring, row, io.Discard),
				record.GetBlob(t.Context(), failingStore{quote: quote, atRead: true}, ring, row, io.Discard),
			} {
				equal(t, "the text", fmt.Sprint(err), "open [object] permission denied")
				equal(t, "the cause is kept", errors.Is(err, fs.ErrPermission), true)
			}
		}
	}
	listing := errors.New("stat " + record.BlobName(secretRow().ID, "response-A") + " failed")
	equal(t, "a listing's error", record.RedactBlobError(listing, "").Error(), "stat [object] failed")
}

func FuzzBlobNameRoundTrip(f *testing.F) {
	f.Add("acct/1", "../k", false)
	f.Add(strings.Repeat("?", 255), strings.Repeat("?", 255), true)
	f.Add(strings.Repeat("?", 150), strings.Repeat("?", 151), false)
	f.Fuzz(func(t *testing.T, scope, key string, perRoute bool) {
		if keyheader.Check(scope) != nil || keyheader.Check(key) != nil {
			return
		}
		if perRoute {
			key += record.RouteSeparator + strings.Repeat("f", 32)
		}
		want, wantSuffix := backend.ID{Scope: scope, Key: key}, "response-"+strings.Repeat("A", 26)
		name := record.BlobName(want, wantSuffix)
		equal(t, "the name is a path of under 900 bytes", fs.ValidPath(name) && len(name) < 900, true)
		for part := range strings.SplitSeq(name, "/") {
			equal(t, "a part fits a file system", len(part) <= 255, true)
		}
		id, suffix, ok := record.ParseBlobName(name)
		equal(t, "the name parses back", ok && id == want && suffix == wantSuffix, true)
	})
}

// The janitor asks the database about each name that parses, and may delete its object.
func FuzzListedBlobName(f *testing.F) {
	ours := func(key, suffix string) string { return record.BlobName(backend.ID{Scope: "s", Key: key}, suffix) }
	for _, name := range []string{
		ours("k", "response-A"), ours("k", "photo"), ours("k\t\x00", "response-A"), ours("", "response-A"),
		"nested/" + ours("k", "response-A"), ours("k", "response-A") + "\n", "!/" + ours("k", "response-A"),
	} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		if id, suffix, ok := record.ParseBlobName(name); ok {
			equal(t, "the name that it stands for", record.BlobName(id, suffix), name)
			equal(t, "the suffix is ours", strings.HasPrefix(suffix, "response-"), true)
			equal(t, "a database takes the key as text", record.ErrorText(id.Scope+id.Key), id.Scope+id.Key)
		}
	})
}
