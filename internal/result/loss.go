package result

import (
	"bytes"
	"encoding/json"
	"reflect"
	"slices"
	"unicode/utf8"
)

// loses reports whether v has data that its decoded copy d lacks. Where v has no copy of
// its own type, as in an interface, d is the zero Value, and what is encoded counts as kept.
func loses(v, d reflect.Value, level int) bool {
	if !v.IsValid() {
		return false
	}
	if level > 8*maxDepth {
		return true // A cycle, in a field that an IsZero method kept from Marshal.
	}
	if d.IsValid() && d.Type() != v.Type() {
		d = reflect.Value{}
	}
	if v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
		if d.IsValid() {
			d = d.Elem()
		}
		return loses(v.Elem(), d, level+1)
	}
	s := shapeOf(v.Type())
	if s.marshals || s.pointerMarshals && v.CanAddr() {
		return marshalerLoses(s, v, d)
	}
	switch v.Kind() {
	case reflect.String:
		return !utf8.ValidString(v.String())
	case reflect.Slice, reflect.Array:
		if elem := v.Type().Elem(); elem.Kind() == reflect.Uint8 && !shapeOf(elem).pointerMarshals {
			return false
		}
		for i := range v.Len() {
			var kept reflect.Value
			if d.IsValid() && i < d.Len() {
				kept = d.Index(i)
			}
			if loses(v.Index(i), kept, level+1) {
				return true
			}
		}
	case reflect.Map:
		for entry := v.MapRange(); entry.Next(); {
			key := entry.Key()
			var kept reflect.Value
			if d.IsValid() {
				kept = d.MapIndex(key)
			}
			if key.Kind() == reflect.String && !utf8.ValidString(key.String()) || loses(entry.Value(), kept, level+1) {
				return true
			}
		}
		return d.IsValid() && d.Len() < v.Len()
	case reflect.Struct:
		return dropped(s.hidden, v, d) ||
			slices.ContainsFunc(s.fields, func(f field) bool { return loses(f.in(v), f.in(d), level+1) })
	default:
	}
	return false
}

// marshalerLoses trusts a type's own methods, unless they are inherited or only go one way.
func marshalerLoses(s *shape, v, d reflect.Value) bool {
	if dropped(s.siblings, v, d) && (d.IsValid() || sameJSON(v, s.embedded.in(v))) {
		return true
	}
	if s.unmarshals || !d.IsValid() {
		return false
	}
	if v.Kind() == reflect.String {
		return v.String() != d.String() // A secret that encodes as stars does so both times.
	}
	if v.CanAddr() && !d.CanAddr() && d.CanInterface() {
		addressable := reflect.New(d.Type()).Elem()
		addressable.Set(d)
		d = addressable
	}
	return !sameJSON(v, d)
}

func dropped(fields []field, v, d reflect.Value) bool {
	return slices.ContainsFunc(fields, func(f field) bool { return !empty(f.in(v)) && empty(f.in(d)) })
}

func empty(v reflect.Value) bool {
	return !v.IsValid() || v.IsZero() || (v.Kind() == reflect.Slice || v.Kind() == reflect.Map) && v.Len() == 0
}

func sameJSON(a, b reflect.Value) bool { return bytes.Equal(jsonOf(a), jsonOf(b)) }

func jsonOf(v reflect.Value) []byte {
	if v.CanAddr() {
		v = v.Addr()
	}
	if !v.CanInterface() {
		return nil
	}
	encoded, err := json.Marshal(v.Interface())
	if err != nil {
		return nil
	}
	return encoded
}
