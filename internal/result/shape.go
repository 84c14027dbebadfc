package result

import (
	"encoding"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"sync"
	"unicode"
)

// shape is how encoding/json treats one type.
type shape struct {
	marshals        bool // It has a marshaler.
	pointerMarshals bool // Its pointer has one, which is used only for a value that has an address.
	unmarshals      bool
	fields          []field // What is encoded of a struct that has no marshaler.
	hidden          []field // What is not, though no tag says so: unexported fields, and those that clash.
	// A struct that embeds a type with a marshaler, such as time.Time, inherits it, and so may lose its other fields.
	embedded *field
	siblings []field
}

type field struct {
	name     string
	typ      reflect.Type
	index    []int
	tagged   bool
	optional bool
	pointer  []int // The index of the nearest embedded pointer that leads to it.
}

// in returns the field of a struct, or the zero Value if v is that or an embedded pointer is nil.
func (f field) in(v reflect.Value) reflect.Value {
	if v.IsValid() {
		v, _ = v.FieldByIndexErr(f.index)
	}
	return v
}

// contents says what a type holds at any depth, so that most types need no walk over their values.
type contents struct{ interfaces, arrays, lossy bool }

var shapeCache, contentsCache sync.Map // By reflect.Type.

func cached[V any](cache *sync.Map, t reflect.Type, compute func(reflect.Type) V) V {
	entry, _ := cache.Load(t)
	v, ok := entry.(V)
	if !ok {
		v = compute(t)
		cache.Store(t, v)
	}
	return v
}

func shapeOf(t reflect.Type) *shape { return cached(&shapeCache, t, newShape) }

func contentsOf(t reflect.Type) contents {
	return cached(&contentsCache, t, func(t reflect.Type) (c contents) {
		c.add(t, map[reflect.Type]bool{})
		return c
	})
}

func (c *contents) add(t reflect.Type, seen map[reflect.Type]bool) {
	if seen[t] {
		return
	}
	seen[t] = true
	s := shapeOf(t)
	c.lossy = c.lossy || len(s.siblings) > 0 || s.pointerMarshals && !s.unmarshals || !s.marshals && len(s.hidden) > 0
	switch t.Kind() {
	case reflect.Interface:
		c.interfaces = true
	case reflect.Pointer, reflect.Slice, reflect.Map, reflect.Array:
		c.arrays = c.arrays || t.Kind() == reflect.Array && !s.unmarshals
		c.add(t.Elem(), seen)
	default:
		for _, f := range s.fields {
			c.add(f.typ, seen)
		}
	}
}

func marshals(t reflect.Type) bool {
	return t.Implements(reflect.TypeFor[json.Marshaler]()) || t.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}

func newShape(t reflect.Type) *shape {
	p := reflect.PointerTo(t)
	s := &shape{
		marshals: marshals(t), pointerMarshals: marshals(p),
		unmarshals: p.Implements(reflect.TypeFor[json.Unmarshaler]()) || p.Implements(reflect.TypeFor[encoding.TextUnmarshaler]()),
	}
	if t.Kind() != reflect.Struct {
		return s
	}
	all := s.collect(t, field{}, nil)
	for i, f := range all {
		// Of the fields with one name, the least nested wins, and then the tagged one. A tie has no winner.
		beaten := false
		for j, other := range all {
			beaten = beaten || i != j && other.name == f.name &&
				(len(other.index) < len(f.index) || len(other.index) == len(f.index) && (other.tagged || !f.tagged))
		}
		if beaten {
			s.hidden = append(s.hidden, f)
		} else {
			s.fields = append(s.fields, f)
		}
	}
	for f := range t.Fields() {
		if s.embedded == nil && f.Anonymous && (marshals(f.Type) || marshals(reflect.PointerTo(f.Type))) {
			s.embedded = &field{index: f.Index}
		} else if f.IsExported() && f.Tag.Get("json") != "-" {
			s.siblings = append(s.siblings, field{index: f.Index})
		}
	}
	if s.embedded == nil || !s.pointerMarshals {
		s.siblings = nil
	}
	return s
}

// collect returns the fields of t that could be encoded, with those of the structs that it embeds.
func (s *shape) collect(t reflect.Type, parent field, outer []reflect.Type) (all []field) {
	outer = append(outer, t)
	// The unexported fields of a generated protobuf message are its runtime's caches.
	protobuf := t.NumField() > 0 && strings.HasPrefix(t.Field(0).Type.PkgPath(), "google.golang.org/protobuf/internal/")
	for sf := range t.Fields() {
		tag := sf.Tag.Get("json")
		options := strings.Split(tag, ",")
		f := field{
			name: sf.Name, typ: sf.Type, index: slices.Concat(parent.index, sf.Index), pointer: parent.pointer,
			optional: slices.Contains(options[1:], "omitempty") || slices.Contains(options[1:], "omitzero"),
		}
		if f.tagged = validName(options[0]); f.tagged {
			f.name = options[0]
		}
		inner := sf.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		switch embeds := sf.Anonymous && inner.Kind() == reflect.Struct; {
		case tag == "-", !sf.IsExported() && (protobuf || inner.PkgPath() == "sync"):
		case embeds && !f.tagged && !slices.Contains(outer, inner):
			if inner != sf.Type {
				f.pointer = f.index
			}
			all = append(all, s.collect(inner, f, outer)...)
		case embeds && !f.tagged, !embeds && !sf.IsExported():
			s.hidden = append(s.hidden, f)
		default:
			all = append(all, f)
		}
	}
	return all
}

// validName reports whether encoding/json takes a tag's name, and does not fall back on the field's.
func validName(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("!#$%&()*+-./:;<=>?@[]^_{|}~ ", r)
	})
}
