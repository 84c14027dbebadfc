package glue

import (
	"net/http"

	"github.com/onceward/onceward/idem"
)

// EchoContext is the part of Echo's Context, in v4 and v5, that [Echo] needs.
type EchoContext[Response any] interface {
	Request() *http.Request
	SetRequest(*http.Request)
	Response() Response
	SetResponse(Response)
}

// Echo returns the guard as Echo middleware. Put Recover before it.
//
//	e.Use(glue.Echo(guard, echo.WrapMiddleware, echo.Context.Error)) // v4
//	e.Use(glue.Echo(guard, echo.WrapMiddleware, e.HTTPErrorHandler)) // v5
//
// Config.Scope finds what earlier middleware kept with c.Set in its request's
// context, so idem.ContextScope("user_id") reads c.Set("user_id", id).
//
// An error that a handler returns never commits. It is rendered under the guard,
// so a final 4xx is stored, and then returned for outer middleware to log. If
// the handler had begun a success, the client gets a 500 instead.
func Echo[Tx, Response any, Context EchoContext[Response], Handler ~func(Context) error, Middleware ~func(Handler) Handler](
	guard *idem.Guard[Tx], wrapMiddleware func(func(http.Handler) http.Handler) Middleware, renderError func(Context, error),
) Middleware {
	return func(next Handler) Handler {
		return func(c Context) error {
			request, response := c.Request(), c.Response()
			if unguarded(request) {
				return next(c)
			}
			// Outer middleware, Recover above all, must write to the client and not to a guard that has ended.
			defer c.SetRequest(request)
			defer c.SetResponse(response)

			asked, values := forGuard(request, c)
			defer values.hide()
			c.SetRequest(asked)

			var out watcher
			var guarded *http.Request
			watched := wrapMiddleware(func(inner http.Handler) http.Handler {
				return guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					values.hide()
					out.ResponseWriter, guarded = w, r
					inner.ServeHTTP(&out, r)
				}))
			})
			return watched(func(c Context) error {
				err := next(c)
				if err == nil {
					return nil
				}
				if out.status == 0 {
					renderError(c, err)
					if out.status != 0 && out.status < http.StatusBadRequest { // The application's errors travel in a 200, or redirect.
						mayBeRefusal(guarded.Context())
						return err
					}
				}
				out.fail()
				return err
			})(c)
		}
	}
}
