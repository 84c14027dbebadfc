module github.com/onceward/onceward

// The code uses errors.AsType, which is new in Go 1.26.
go 1.26.0

// Each version here becomes the minimum for every user, so each is the lowest that serves.
// Do not run go get -u: internal/compat tests the newest versions.
require (
	// Closes holes in interpolateParams, and a way for one caller to get another's results.
	github.com/go-sql-driver/mysql v1.10.2
	// Batch.BeginTx is new in 5.12, and before 5.13 database/sql could repeat a statement that had run.
	github.com/jackc/pgx/v5 v5.13.0
	// The first with both ListObjectsIter and the names of S3's error codes.
	github.com/minio/minio-go/v7 v7.0.93
	// Wrote the encrypted responses that are already stored, and requires nothing recent.
	github.com/minio/sio v0.4.1
	// A store's own TableExists is new in 3.23.1, whose fault with Postgres schemas is fixed here.
	github.com/pressly/goose/v3 v3.24.1
	// What goose requires, for these three.
	go.opentelemetry.io/otel v1.26.0
	go.opentelemetry.io/otel/metric v1.26.0
	go.opentelemetry.io/otel/trace v1.26.0
	// For tests, which use IgnoreAnyFunction.
	go.uber.org/goleak v1.3.0
	// What modernc.org/libc requires.
	golang.org/x/sync v0.24.0
	// What goose requires, for these three. Only idem/idemgrpc imports them.
	google.golang.org/genproto/googleapis/rpc v0.0.0-20240318140521-94a12d6c2237
	google.golang.org/grpc v1.62.1
	google.golang.org/protobuf v1.33.0
	// For the command and the tests. From here on, every wait for a lock ends with its context.
	modernc.org/sqlite v1.61.1
)

require (
	filippo.io/edwards25519 v1.2.0 // indirect
	github.com/dustin/go-humanize v1.1.0 // indirect
	github.com/go-ini/ini v1.67.0 // indirect
	github.com/go-logr/logr v1.4.1 // indirect
	github.com/go-logr/stdr v1.2.2 // indirect
	github.com/goccy/go-json v0.10.5 // indirect
	github.com/golang/protobuf v1.5.4 // indirect
	github.com/google/uuid v1.6.0 // indirect
	github.com/jackc/pgpassfile v1.0.0 // indirect
	github.com/jackc/pgservicefile v0.0.0-20240606120523-5a60cdf6a761 // indirect
	github.com/jackc/puddle/v2 v2.2.3 // indirect
	github.com/klauspost/compress v1.18.0 // indirect
	github.com/klauspost/cpuid/v2 v2.2.10 // indirect
	github.com/mattn/go-isatty v0.0.24 // indirect
	github.com/mfridman/interpolate v0.0.2 // indirect
	github.com/minio/crc64nvme v1.0.1 // indirect
	github.com/minio/md5-simd v1.1.2 // indirect
	github.com/ncruces/go-strftime v1.1.0 // indirect
	github.com/philhofer/fwd v1.1.3-0.20240916144458-20a13a1f6b7c // indirect
	github.com/remyoudompheng/bigfft v0.0.0-20230129092748-24d4a6f8daec // indirect
	github.com/rs/xid v1.6.0 // indirect
	github.com/sethvargo/go-retry v0.3.0 // indirect
	github.com/tinylib/msgp v1.3.0 // indirect
	go.uber.org/multierr v1.11.0 // indirect
	golang.org/x/crypto v0.36.0 // indirect
	golang.org/x/net v0.38.0 // indirect
	golang.org/x/sys v0.49.0 // indirect
	golang.org/x/text v0.41.0 // indirect
	modernc.org/libc v1.79.0 // indirect
	modernc.org/mathutil v1.7.1 // indirect
	modernc.org/memory v1.12.1 // indirect
)
