package glue

import (
	"context"
	"net/http"
	"sync/atomic"
)

// values shows a guard's Config functions what authentication has kept in the framework's own context, with Set.
type values struct {
	context.Context
	get func(name string) any
	// hidden is set before the handler runs, as its context may outlive the framework's, which is reused.
	hidden atomic.Bool
}

// withValues returns the request with the values of c in its context, until they are hidden.
func withValues(r *http.Request, c any) (*http.Request, *values) {
	v := &values{Context: r.Context()}
	switch c := c.(type) {
	case interface{ Get(string) any }: // Echo
		v.get = c.Get
	case interface{ Get(string) (any, bool) }: // Gin before 1.11
		v.get = func(name string) any { value, _ := c.Get(name); return value }
	case interface{ Get(any) (any, bool) }:
		v.get = func(name string) any { value, _ := c.Get(name); return value }
	default:
		v.hide()
	}
	return r.WithContext(v), v
}

func (v *values) hide() { v.hidden.Store(true) }

func (v *values) Value(key any) any {
	value := v.Context.Value(key)
	if name, ok := key.(string); ok && value == nil && !v.hidden.Load() {
		return v.get(name)
	}
	return value
}
