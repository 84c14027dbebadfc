package glue

import (
	"cmp"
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

// forGuard returns the request with what only the framework's context c knows: its values, until
// they are hidden, and the route's pattern, so that a warning names the route and not each of its paths.
func forGuard(r *http.Request, c any) (*http.Request, *values) {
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
	r = r.WithContext(v)
	switch c := c.(type) {
	case interface{ FullPath() string }: // Gin
		r.Pattern = cmp.Or(c.FullPath(), r.Pattern)
	case interface{ Path() string }:
		r.Pattern = cmp.Or(c.Path(), r.Pattern)
	}
	return r, v
}

func (v *values) hide() { v.hidden.Store(true) }

func (v *values) Value(key any) any {
	value := v.Context.Value(key)
	if name, ok := key.(string); ok && value == nil && !v.hidden.Load() {
		return v.get(name)
	}
	return value
}
