package glue

import (
	"reflect"
	"sync"
)

// unpooled returns a copy of a *gin.Context that can run the rest of the chain, as one from Context.Copy
// cannot, and a function that gives the original what the chain left: its keys, its errors and its place.
//
// Gin reuses the original for later requests. If it ever held a guarded one, a goroutine that had
// kept it from any earlier request would send its statements into that one's transaction.
func unpooled[Context any](c Context) (_ Context, giveBack func()) {
	pooled := reflect.ValueOf(c).Elem()
	own := reflect.New(pooled.Type())
	copyFields(own.Elem(), pooled, func(string, reflect.Value) bool { return true })
	copied, _ := reflect.TypeAssert[Context](own)
	return copied, func() {
		copyFields(pooled, own.Elem(), func(name string, field reflect.Value) bool {
			// Each has Gin's own writer as a field. Only Engine.HandleContext writes to the copy's.
			if w, ok := reflect.TypeAssert[ginWriter](field.Addr()); ok {
				return w.Written()
			}
			return name != "Request" && name != "Writer"
		})
	}
}

// copyFields copies the wanted fields of a struct under its locks, as goroutines may be using either one.
// The two then share no exported map or slice.
func copyFields(to, from reflect.Value, wanted func(name string, field reflect.Value) bool) {
	source, target := mutexOf(from), mutexOf(to)
	source.RLock()
	defer source.RUnlock()
	target.Lock()
	defer target.Unlock()
	for field := range from.Type().Fields() {
		value := fieldAt(from, field.Index[0])
		if field.Type == reflect.TypeFor[sync.RWMutex]() || !wanted(field.Name, value) {
			continue
		}
		if field.IsExported() {
			value = clone(value)
		}
		fieldAt(to, field.Index[0]).Set(value)
	}
}

// mutexOf returns the lock of a context's keys, or a new one if it has none.
func mutexOf(v reflect.Value) *sync.RWMutex {
	for i := range v.NumField() {
		if mu, ok := reflect.TypeAssert[*sync.RWMutex](fieldAt(v, i).Addr()); ok {
			return mu
		}
	}
	return new(sync.RWMutex)
}

// fieldAt returns a field that can be read and set even if it is not exported.
func fieldAt(v reflect.Value, i int) reflect.Value {
	return reflect.NewAt(v.Field(i).Type(), v.Field(i).Addr().UnsafePointer()).Elem()
}

// clone returns a shallow copy of a map or a slice, and any other value as it is.
func clone(v reflect.Value) reflect.Value {
	switch {
	case v.Kind() == reflect.Slice && !v.IsNil():
		return reflect.AppendSlice(reflect.MakeSlice(v.Type(), 0, v.Len()), v)
	case v.Kind() == reflect.Map && !v.IsNil():
		m := reflect.MakeMapWithSize(v.Type(), v.Len())
		for key, value := range v.Seq2() {
			m.SetMapIndex(key, value)
		}
		return m
	default:
		return v
	}
}
