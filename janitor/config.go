package janitor

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/onceward/onceward/idem/blob"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/setting"
)

// Config holds a janitor's settings. A zero field means its default.
type Config struct {
	// SweepInterval is the time between sweeps of expired keys. The default is a minute.
	SweepInterval time.Duration
	// BatchSize is how many keys one transaction deletes. The default is 1000.
	// If a batch fails while the database still answers, that sweep goes on with smaller ones.
	BatchSize int

	// Handler turns the completer on. It gets each abandoned request again, and
	// must route it to its guard: pass all that the server serves, authentication
	// included, or the handler runs with no user. See idem.Resumed.
	Handler http.Handler
	// HandlerTimeout ends the context of such a request. Keep it above the guards' Timeout. If a janitor
	// crashes before a guard has taken the request, its key waits as long. The default is 5 minutes.
	HandlerTimeout time.Duration
	// Deliver turns the hand-over of staged jobs on. It gets each job at least
	// once, in no fixed order, and with no transaction open. An error means later.
	Deliver func(ctx context.Context, job Job) error
	// PollInterval is the time between looks for either. A job that is staged through
	// the same store value needs none. The default is a second.
	PollInterval time.Duration
	// Concurrency bounds the calls of Handler, and those of Deliver. The default is 4.
	Concurrency int
	// MaxAttempts is how often each is tried before a key is stuck, or a job dead. The default is 20.
	MaxAttempts int
	// Backoff is the rest after a first failure. It doubles each time, up to an
	// hour or itself, with jitter. The default is 5 seconds.
	Backoff time.Duration
	// DeliverTimeout ends Deliver's context. A crashed janitor's jobs wait as long. A call that does
	// not return then keeps its place and its job, and is reported as observe.JobHung. The default is a minute.
	DeliverTimeout time.Duration
	// Drain is how long running calls of Handler and Deliver may go on after Run's
	// context has ended, before theirs end too. The default is 5 seconds.
	Drain time.Duration
	// KeepStuck is how long a key that the completer gave up can still be resumed. Its saved request is
	// then erased, and the key is halted. The default is 30 days.
	KeepStuck time.Duration
	// StoreTimeout bounds each call to the database. The default is 30 seconds.
	StoreTimeout time.Duration

	// Blobs is the guards' blob store. An object goes when its key does.
	Blobs blob.Store
	// OrphanAge is the age at which an object that no key refers to is deleted, and
	// the time between searches. It must exceed the guards' Timeout. The default is an hour.
	OrphanAge time.Duration
	// Keyring is the guards' keyring, which opens saved requests and the payloads of jobs.
	Keyring *keyring.Ring

	// Observer receives every event.
	Observer observe.Observer
	// Logger receives failures, and other events at the debug level. The default is [slog.Default].
	Logger *slog.Logger
}

func (c *Config) complete() error {
	const ms = time.Millisecond
	return errors.Join(
		setting.Check("SweepInterval", &c.SweepInterval, time.Minute, ms, setting.MaxLifetime),
		setting.Check("BatchSize", &c.BatchSize, 1000, 1, 100_000),
		setting.Check("HandlerTimeout", &c.HandlerTimeout, 5*time.Minute, ms, setting.MaxTimeout),
		setting.Check("PollInterval", &c.PollInterval, time.Second, ms, setting.MaxTimeout),
		setting.Check("Concurrency", &c.Concurrency, 4, 1, 10_000),
		setting.Check("MaxAttempts", &c.MaxAttempts, 20, 1, 1<<30),
		setting.Check("Backoff", &c.Backoff, 5*time.Second, ms, setting.MaxTimeout),
		setting.Check("DeliverTimeout", &c.DeliverTimeout, time.Minute, ms, setting.MaxTimeout),
		setting.Check("Drain", &c.Drain, 5*time.Second, ms, setting.MaxTimeout),
		setting.Check("KeepStuck", &c.KeepStuck, 30*24*time.Hour, ms, setting.MaxLifetime),
		setting.Check("StoreTimeout", &c.StoreTimeout, 30*time.Second, ms, setting.MaxTimeout),
		setting.Check("OrphanAge", &c.OrphanAge, time.Hour, ms, setting.MaxLifetime),
	)
}

// backoff returns the rest after the given attempt, counting from 1.
func (c *Config) backoff(attempt int) time.Duration {
	d := c.Backoff
	for ; attempt > 1 && d < time.Hour; attempt-- {
		d = min(2*d, time.Hour)
	}
	return jitter(d)
}
