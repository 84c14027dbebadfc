// Package idemhttp is the client's half of the protocol: an [http.RoundTripper] that gives
// a request an idempotency key, and resends it with that key until it has an answer.
// It needs only the standard library, and suits any server that honours Idempotency-Key.
package idemhttp

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/onceward/onceward/internal/setting"
)

// Config holds a transport's settings. A zero field means its default.
type Config struct {
	// Hosts are the servers that honour keys, each as in a URL: "api.example.com" or
	// "10.0.0.7:8080". It is required. A request to any other is passed on untouched.
	Hosts []string
	// Base sends each attempt. The default is [http.DefaultTransport].
	Base http.RoundTripper
	// MaxAttempts bounds how often a request is sent. The default is 12, which outlasts a dead server's default lease.
	MaxAttempts int
	// Backoff is the longest wait after the first attempt. It doubles after each
	// further one, up to MaxBackoff. The defaults are 100 milliseconds and 10 seconds.
	Backoff, MaxBackoff time.Duration
	// MaxRetryAfter gives up on a server that asks for a longer wait. The default is a minute.
	MaxRetryAfter time.Duration
	// QuoteKey sends each key in quotes, as the structured-field string of the IETF's draft, for servers
	// that take no other form. A request's own key is quoted too, and is refused unless it is ASCII.
	// By default a key that the transport gives is bare, and a request's own is sent as it is.
	QuoteKey bool
}

// Transport keys and resends requests. It is safe for concurrent use.
type Transport struct {
	config Config
	hosts  map[string]bool
}

// New returns a transport for an [http.Client].
func New(config Config) (*Transport, error) {
	const ms = time.Millisecond
	errs := []error{
		setting.Check("MaxAttempts", &config.MaxAttempts, 12, 1, 1<<30),
		setting.Check("Backoff", &config.Backoff, 100*ms, ms, setting.MaxTimeout),
		setting.Check("MaxBackoff", &config.MaxBackoff, 10*time.Second, ms, setting.MaxTimeout),
		setting.Check("MaxRetryAfter", &config.MaxRetryAfter, time.Minute, ms, setting.MaxTimeout),
	}
	if len(config.Hosts) == 0 {
		errs = append(errs, errors.New("Config.Hosts is required; name the servers that honour idempotency keys"))
	}
	hosts := map[string]bool{}
	for i, host := range config.Hosts {
		if u, err := url.Parse("//" + host); err != nil || u.Host != host || u.Hostname() == "" || strings.Contains(host, "*") {
			errs = append(errs, fmt.Errorf("Config.Hosts[%d] must be a host or host:port, with no scheme, path or wildcard", i))
		}
		hosts[strings.ToLower(host)] = true
	}
	if err := errors.Join(errs...); err != nil {
		return nil, fmt.Errorf("idemhttp: %w", err)
	}
	if config.Base == nil {
		config.Base = http.DefaultTransport
	}
	return &Transport{config, hosts}, nil
}

// CloseIdleConnections closes those of Config.Base, for [http.Client.CloseIdleConnections].
func (t *Transport) CloseIdleConnections() {
	if base, ok := t.config.Base.(interface{ CloseIdleConnections() }); ok {
		base.CloseIdleConnections()
	}
}

// honours reports whether u's server is listed. Its scheme's own port may be left out on either side.
func (t *Transport) honours(u *url.URL) bool {
	host, port := strings.ToLower(u.Host), "80"
	if u.Scheme == "https" {
		port = "443"
	}
	return t.hosts[host] || t.hosts[strings.TrimSuffix(host, ":"+port)] ||
		u.Port() == "" && t.hosts[net.JoinHostPort(strings.ToLower(u.Hostname()), port)]
}

// ErrSharedKey means that a request was not sent, because another in the same idem.Call has used the Call's key.
// An equal request may use it again once that one has failed.
var ErrSharedKey = errors.New("idemhttp: another request has used this Call's key; give each request a Call of its own")

// Error is what a [Transport] gives up with. Find it with [errors.As].
type Error struct {
	// Key is the request's key, without quotes. To ask again later, set it as the Idempotency-Key header of the same request.
	Key string
	// Unknown says that the request may have taken effect, or may yet. It is false only if
	// the transport made the key itself, and never got a connection to send it on.
	Unknown bool
	// Attempts counts the tries, those before a redirect too.
	Attempts int
	// StatusCode is that of the last attempt's response, or zero if it had none.
	StatusCode int
	// Err is why the last attempt failed, and why no other followed.
	Err error
}

func (e *Error) Error() string {
	outcome := "was not sent"
	if e.Unknown {
		outcome = "has an unknown outcome"
	}
	return fmt.Sprintf("idemhttp: the request with the key %q %s (attempts: %d): %v", e.Key, outcome, e.Attempts, e.Err)
}

func (e *Error) Unwrap() error { return e.Err }

// Timeout reports whether the cause is a timeout, for [url.Error.Timeout].
func (e *Error) Timeout() bool {
	cause, ok := errors.AsType[net.Error](e.Err)
	return ok && cause.Timeout()
}
