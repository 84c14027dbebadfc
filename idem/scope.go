package idem

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/http"
	"reflect"
	"strconv"
	"strings"
)

// SingleCaller is a Config.Scope for a service whose callers may all see one another's responses.
func SingleCaller(*http.Request) (string, error) { return "default", nil }

// ContextScope returns a Config.Scope that is the account's id which authentication
// put in the request's context under key. The id is a string, an integer or a UUID of
// 16 bytes. A request with none, or with the zero value, is refused.
func ContextScope(key any) func(*http.Request) (string, error) {
	return func(r *http.Request) (string, error) {
		switch id := reflect.ValueOf(r.Context().Value(key)); {
		case !id.IsValid() || id.IsZero():
			return "", fmt.Errorf("the request's context has no id under the key %#v; put authentication before the guard", key)
		case id.Kind() == reflect.String:
			return id.String(), nil
		case id.CanInt():
			return strconv.FormatInt(id.Int(), 10), nil
		case id.CanUint():
			return strconv.FormatUint(id.Uint(), 10), nil
		case id.Kind() == reflect.Array && id.Type().ConvertibleTo(reflect.TypeFor[[16]byte]()):
			b, _ := reflect.TypeAssert[[16]byte](id.Convert(reflect.TypeFor[[16]byte]()))
			return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:]), nil
		default: // Its printed form might change between retries, or be the same for two callers.
			return "", fmt.Errorf("the request's context has a %v under the key %#v, which is no id; write a Scope that returns the id in it", id.Type(), key)
		}
	}
}

// HeaderScope returns a Config.Scope that is the SHA-256 of a header, such as
// Authorization. A retry with a refreshed token is then another caller's
// request, and runs again; prefer [ContextScope].
func HeaderScope(name string) func(*http.Request) (string, error) {
	return func(r *http.Request) (string, error) {
		return hashScope("header", name, r.Header.Values(name))
	}
}

// CookieScope is [HeaderScope] for a cookie.
func CookieScope(name string) func(*http.Request) (string, error) {
	return func(r *http.Request) (string, error) {
		var values []string
		for _, c := range r.CookiesNamed(name) {
			values = append(values, c.Value)
		}
		return hashScope("cookie", name, values)
	}
}

func hashScope(kind, name string, values []string) (string, error) {
	joined := strings.Join(values, "\n")
	if strings.TrimSpace(joined) == "" {
		return "", fmt.Errorf("the request has no %s %s", name, kind)
	}
	sum := sha256.Sum256([]byte(joined))
	return hex.EncodeToString(sum[:]), nil
}
