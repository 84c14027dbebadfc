package glue

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/http"
	"reflect"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/lifecycle"
)

// GinContext is the methods of *gin.Context that [Gin] needs.
type GinContext interface {
	Next()
	Abort()
}

// Gin returns the guard as Gin middleware. It panics unless Context is *gin.Context.
//
//	router.Use(glue.Gin[*gin.Context](guard))
//
// Config.Scope finds what earlier middleware kept with c.Set in its request's
// context, so idem.ContextScope("user_id") reads c.Set("user_id", id).
//
// The rest of the chain gets a *gin.Context of its own, which Gin never reuses. It can be
// passed down as a context.Context; the one that earlier middleware has is not under the guard.
//
// The rest of the chain does not run for a replay or a refusal. A request that
// adds to c.Errors never commits. If it has written nothing, nothing is stored and
// outer middleware can render the error; if it has begun a success, the client
// gets a 500 instead. Nor is a 4xx with no body stored, as from BindJSON or
// AbortWithError, unless it follows a Step, a Call or idem.Reject, or is under AtMostOnce.
//
// Engine.HandleContext writes straight to the client, so in a request with a key
// or a transaction it breaks the connection and panics.
func Gin[Context GinContext, Tx any](guard *idem.Guard[Tx]) func(Context) {
	requestField := ginField[Context]("Request", func(t reflect.Type) bool { return t == reflect.TypeFor[*http.Request]() })
	errorsField := ginField[Context]("Errors", func(t reflect.Type) bool { return t.Kind() == reflect.Slice })
	writerField := ginField[Context]("Writer", func(t reflect.Type) bool {
		return t.Implements(reflect.TypeFor[ginWriter]()) && reflect.TypeFor[*lazyWriter]().AssignableTo(t)
	})

	next := func(c Context, r *http.Request, w *lazyWriter) {
		inner, giveBack := unpooled(c)
		defer giveBack()
		requestField(inner).Set(reflect.ValueOf(r))
		writerField(inner).Set(reflect.ValueOf(w))
		inner.Next()
	}

	return func(c Context) {
		r, _ := reflect.TypeAssert[*http.Request](requestField(c))
		outer, _ := reflect.TypeAssert[ginWriter](writerField(c))
		if unguarded(r) {
			return
		}
		lazy := &lazyWriter{ginWriter: outer, status: outer.Status(), size: unwritten}
		client, ran, sent := &watcher{ResponseWriter: outer}, false, false
		defer func() {
			if !ran {
				c.Abort() // Gin would go on to the handler, with no guard.
			}
		}()

		asked, values := forGuard(r, c)
		defer values.hide()
		guard.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			values.hide()
			lazy.out.ResponseWriter = w
			errs := errorsField(c)
			known := errs.Len()
			next(c, r, lazy)
			ran, sent = true, lazy.Written()
			switch failed := errs.Len() > known; {
			case !sent && outer.Written():
				// The response went round the guard. That is harmless only if the guard would have let it through.
				if lazy.out.WriteHeader(outer.Status()); client.status == 0 {
					_ = http.NewResponseController(outer).SetWriteDeadline(time.Unix(1, 0))
					panic("glue: the response went round the guard; call the other route's handler instead of Engine.HandleContext")
				}
				return
			case failed && sent:
				lazy.out.fail()
				// BindJSON and AbortWithError send only the status, and leave the body to outer middleware.
				if lazy.size == 0 && lazy.status < http.StatusInternalServerError {
					forgetRefusal(r.Context())
				}
			case failed:
				// What outer middleware will render cannot be stored.
				if lazy.status < http.StatusInternalServerError {
					mayBeRefusal(r.Context())
				}
				_ = idem.Abort(r.Context()) // It fails only outside a guard.
				if lazy.status < http.StatusBadRequest {
					lazy.status = http.StatusInternalServerError
				}
			}
			lazy.WriteHeaderNow()
		})).ServeHTTP(client, asked)

		if sent {
			outer.WriteHeaderNow()
		}
	}
}

// forgetRefusal keeps a refusal from being stored, so that a retry runs and is rendered as the first request was.
// It leaves one that must be final: after a Step or Call, whose undos depend on that, after idem.Reject,
// or under AtMostOnce, whose handler may have had an effect that the guard has not seen.
func forgetRefusal(ctx context.Context) {
	hasSteps, _ := lifecycle.From(ctx).Progress()
	_ = lifecycle.Wish(ctx, func(e *lifecycle.Engine, w *lifecycle.Wishes) error { // It fails only outside a guard.
		if !hasSteps && !w.Reject && !e.AtMostOnce {
			w.Abort = true
		}
		return nil
	})
}

// ginField returns a reader of one of the context's fields, which no type constraint can name.
func ginField[Context any](name string, fits func(reflect.Type) bool) func(Context) reflect.Value {
	t := reflect.TypeFor[Context]()
	if t.Kind() == reflect.Pointer && t.Elem().Kind() == reflect.Struct {
		if field, ok := t.Elem().FieldByName(name); ok && fits(field.Type) {
			return func(c Context) reflect.Value { return reflect.ValueOf(c).Elem().FieldByIndex(field.Index) }
		}
	}
	panic(fmt.Sprintf("glue: %v has no field %s like that of *gin.Context", t, name))
}

// ginWriter is the part of gin.ResponseWriter that is used of the outer writer.
type ginWriter interface {
	http.ResponseWriter
	Status() int
	Written() bool
	WriteHeaderNow()
	CloseNotify() <-chan bool
	Pusher() http.Pusher
}

// unwritten is Gin's size for a response that has not begun.
const unwritten = -1

// lazyWriter is a gin.ResponseWriter on a guard's writer. As in Gin, the status
// can change until the first write.
type lazyWriter struct {
	ginWriter
	out          watcher
	status, size int
}

func (w *lazyWriter) Header() http.Header         { return w.out.Header() }
func (w *lazyWriter) Status() int                 { return w.status }
func (w *lazyWriter) Size() int                   { return w.size }
func (w *lazyWriter) Written() bool               { return w.size != unwritten }
func (w *lazyWriter) Unwrap() http.ResponseWriter { return &w.out }

func (w *lazyWriter) WriteHeader(status int) {
	switch {
	case status <= 0:
	case !w.Written():
		w.status = status
	case status >= http.StatusBadRequest: // Recovery does this after a panic.
		w.out.fail()
	}
}

func (w *lazyWriter) WriteHeaderNow() {
	if !w.Written() {
		w.size = 0
		w.out.WriteHeader(w.status)
	}
}

func (w *lazyWriter) Write(p []byte) (int, error) {
	w.WriteHeaderNow()
	n, err := w.out.Write(p)
	w.size += n
	return n, err
}

func (w *lazyWriter) WriteString(s string) (int, error) { return w.Write([]byte(s)) }

func (w *lazyWriter) Flush() {
	w.WriteHeaderNow()
	w.out.Flush()
}

func (w *lazyWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, rw, err := w.out.Hijack()
	if err == nil {
		w.size = max(w.size, 0)
	}
	return conn, rw, err
}
