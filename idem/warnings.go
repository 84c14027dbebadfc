package idem

import (
	"context"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/onceward/onceward/internal/lifecycle"
)

// warnOfRoute reports, once for each route, what an answer shows that the guard cannot do for its handler.
func (c *core) warnOfRoute(r *http.Request, a *lifecycle.Attempt) {
	switch a.Hazard {
	case lifecycle.Unprotected:
		c.engine.Warn(r.Context(), "unprotected", route(r)+" succeeded without a write in the guard's transaction, a Step or a Call, "+
			"so a crash before its response is stored lets a retry repeat its effects; give its statements the request's context "+
			"and the store's bound handle or guard.Tx, or set Config.Detached if it has no effects")
	case lifecycle.WritesUndone:
		c.engine.Warn(r.Context(), "undone", route(r)+" answered with a 4xx, which rolled back what it wrote through a bound handle; "+
			"send a write that must stay, such as a count of failed logins, with idem.Outside")
	default:
	}
}

var pathWord = regexp.MustCompile(`^(v\d+|[A-Za-z._-]{0,40})$`)

// route names a request's route. Where the router does not say, it leaves out what looks like an id.
func route(r *http.Request) string {
	if _, path, ok := strings.Cut(r.Pattern, "/"); ok && !strings.HasSuffix(r.Pattern, "/") && !strings.HasSuffix(r.Pattern, "*") {
		return r.Method + " /" + path
	}
	segments := strings.SplitN(r.URL.Path, "/", 12)
	for i, segment := range segments {
		if !pathWord.MatchString(segment) {
			segments[i] = "*"
		}
	}
	return r.Method + " " + strings.Join(segments, "/")
}

// warnOfScope logs why Config.Scope failed, without anything that the error quotes from the request's headers or query.
func (c *core) warnOfScope(ctx context.Context, r *http.Request, err error) {
	var sent []string
	for _, fields := range []map[string][]string{r.Header, r.URL.Query()} {
		for _, values := range fields {
			for _, value := range values {
				sent = append(append(sent, value), strings.FieldsFunc(value, func(r rune) bool { return strings.ContainsRune(` ;,="`, r) })...)
			}
		}
	}
	if user, password, ok := r.BasicAuth(); ok {
		sent = append(sent, user, password)
	}
	slices.SortFunc(sent, func(a, b string) int { return len(b) - len(a) })
	text := err.Error()
	for _, value := range sent {
		if len(value) >= 4 { // A shorter one would garble the message, and is no secret.
			text = strings.ReplaceAll(text, value, "…")
		}
	}
	c.engine.Warn(ctx, "scope", "Config.Scope failed, so the client got a 401: "+text)
}
