package idem

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/onceward/onceward/idem/blob"
	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/secret"
	"github.com/onceward/onceward/internal/setting"
)

// Config holds a guard's settings. A zero field means its default.
type Config struct {
	// Scope names the caller, so that callers never share keys or responses. It
	// is required, and must give 1 to 255 bytes of text. [Do] does not call it, nor
	// does a request from the completer, which has its scope; see [Resumed].
	Scope func(*http.Request) (string, error)
	// Key finds the key, or returns "" for none. It may read the body. The
	// default reads Idempotency-Key and X-Idempotency-Key.
	Key func(*http.Request) (string, error)
	// RequireKey refuses a request without a key.
	RequireKey bool
	// PerRoute makes a key count for one method and path, not for all of a caller's routes.
	PerRoute bool
	// Fingerprint returns bytes that are equal just when two requests are the
	// same. It may read the body. The default covers method, path, query and body.
	Fingerprint func(*http.Request) ([]byte, error)

	// TTL is how long a finished key is replayed. The default is 24 hours.
	TTL time.Duration
	// Wait is how long a duplicate waits for the first request's result. The default is not to.
	Wait time.Duration
	// MaxWaiters bounds the duplicates that wait in this guard. The default is 4096.
	MaxWaiters int
	// Lease is how long a dead attempt keeps a key that has a recovery point. The default is 15 seconds.
	Lease time.Duration
	// Timeout ends the handler's context, and bounds how long a silent holder
	// keeps a lock. The default is 60 seconds.
	Timeout time.Duration
	// StoreTimeout bounds each of the guard's own calls to the database, with
	// the wait for a connection. The default is 5 seconds.
	StoreTimeout time.Duration
	// CallWindow is how long the other system remembers a Call's key. A Call with an unknown
	// outcome that began longer ago is not repeated: its key is halted. The default is no limit.
	CallWindow time.Duration
	// BodyTimeout is how long a request's body may stall. The default is 10 seconds.
	BodyTimeout time.Duration

	// Detached runs the whole handler under a lease, with no connection until it asks for one.
	Detached bool
	// AtMostOnce halts a key whose attempt died, instead of running it again. It implies Detached.
	AtMostOnce bool
	// FinalStatus says which 4xx and 5xx responses finish a key. The default is [FinalClientErrors].
	FinalStatus func(status int) bool
	// InFlightStatus answers a duplicate: 409, the default, or 429.
	InFlightStatus int
	// ReplayCookies stores and replays Set-Cookie.
	ReplayCookies bool
	// SaveHeaders names request headers to save for the completer, besides those
	// that describe the content. It cannot name Authorization or Cookie.
	SaveHeaders []string
	// Render writes a refusal. The default is [Problem.ServeHTTP].
	Render func(http.ResponseWriter, *http.Request, *Problem)

	// MaxRequestBytes bounds a keyed request's body. The default is 32 MiB.
	MaxRequestBytes int64
	// MaxStoredBytes bounds each of the response, the step results and the
	// request that a row holds. The default is 4 MiB.
	MaxStoredBytes int64
	// MaxResponseBytes fails a request with a larger response. The default is 1 GiB.
	MaxResponseBytes int64
	// Blobs keeps responses over MaxStoredBytes. Give the janitor the same store.
	Blobs blob.Store
	// Keyring encrypts responses, saved requests and step results.
	Keyring *keyring.Ring

	// Observer receives every event.
	Observer observe.Observer
	// Trace returns the trace context that a job keeps of the request that stages it, such as a W3C
	// traceparent: up to 255 printable ASCII characters, or else it is dropped. See otelobserve.Trace.
	Trace func(ctx context.Context) string
	// Logger receives failures, and other events at the debug level. The default is [slog.Default].
	Logger *slog.Logger
}

// FinalClientErrors is the default Config.FinalStatus: every 4xx except those
// that a retry may cure, which are 401, 403, 408, 409, 425 and 429.
func FinalClientErrors(status int) bool {
	switch status {
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusRequestTimeout,
		http.StatusConflict, http.StatusTooEarly, http.StatusTooManyRequests:
		return false
	default:
		return status < http.StatusInternalServerError
	}
}

// SuccessesOnly is a Config.FinalStatus that stores no error.
func SuccessesOnly(int) bool { return false }

// complete fills in the defaults, and names every wrong field.
func (c *Config) complete() error {
	const ms, maxBytes = time.Millisecond, 1 << 46
	errs := []error{
		setting.Check("TTL", &c.TTL, 24*time.Hour, ms, setting.MaxLifetime),
		setting.Check("Wait", &c.Wait, 0, 0, setting.MaxTimeout),
		setting.Check("MaxWaiters", &c.MaxWaiters, 4096, 1, 1<<30),
		setting.Check("Lease", &c.Lease, 15*time.Second, 10*ms, setting.MaxTimeout),
		setting.Check("Timeout", &c.Timeout, time.Minute, ms, setting.MaxTimeout),
		setting.Check("StoreTimeout", &c.StoreTimeout, 5*time.Second, ms, setting.MaxTimeout),
		setting.Check("CallWindow", &c.CallWindow, 0, 0, setting.MaxLifetime),
		setting.Check("BodyTimeout", &c.BodyTimeout, 10*time.Second, ms, setting.MaxTimeout),
		setting.Check("MaxRequestBytes", &c.MaxRequestBytes, 32<<20, 1, maxBytes),
		setting.Check("MaxStoredBytes", &c.MaxStoredBytes, 4<<20, 1, 256<<20),
		setting.Check("MaxResponseBytes", &c.MaxResponseBytes, 1<<30, 1, maxBytes),
	}
	if c.Scope == nil {
		errs = append(errs, errors.New("Config.Scope is required; use idem.SingleCaller if there is only one caller"))
	}
	if c.Keyring != nil && (*secret.Ring)(c.Keyring).Current() == "" {
		errs = append(errs, errors.New("Config.Keyring is empty; make it with keyring.New"))
	}
	c.InFlightStatus = cmp.Or(c.InFlightStatus, http.StatusConflict)
	if c.InFlightStatus != http.StatusConflict && c.InFlightStatus != http.StatusTooManyRequests {
		errs = append(errs, fmt.Errorf("Config.InFlightStatus is %d, and must be 409 or 429", c.InFlightStatus))
	}
	c.SaveHeaders = slices.Clone(c.SaveHeaders)
	for i, name := range c.SaveHeaders {
		name = http.CanonicalHeaderKey(name)
		if name == "Authorization" || name == "Proxy-Authorization" || name == "Cookie" {
			errs = append(errs, fmt.Errorf("Config.SaveHeaders names %s, and credentials are never saved", name))
		}
		c.SaveHeaders[i] = name
	}
	c.Detached = c.Detached || c.AtMostOnce
	if c.FinalStatus == nil {
		c.FinalStatus = FinalClientErrors
	}
	if c.Render == nil {
		c.Render = func(w http.ResponseWriter, r *http.Request, p *Problem) { p.ServeHTTP(w, r) }
	}
	return errors.Join(errs...)
}
