package result

import (
	"encoding/json"
	"reflect"
	"slices"
	"strings"
)

// misfit is how a saved result differs from a type. It spans the whole
// result, as a value that has moved leaves one object and is missed in another.
type misfit struct {
	surplus bool   // A non-zero value has no place in the type.
	missing string // A field that the type always encodes has no value.
}

// compare takes JSON that was decoded into an interface, with numbers as json.Number.
func (m *misfit) compare(tree any, t reflect.Type) {
	if tree == nil {
		return
	}
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	s := shapeOf(t)
	if s.pointerMarshals || s.unmarshals {
		return // Its JSON need not resemble its fields.
	}
	list, _ := tree.([]any)
	object, _ := tree.(map[string]any)
	switch t.Kind() {
	case reflect.Slice, reflect.Array:
		for i, elem := range list {
			if t.Kind() == reflect.Array && i >= t.Len() {
				m.surplus = m.surplus || !zero(elem)
			} else {
				m.compare(elem, t.Elem())
			}
		}
	case reflect.Map:
		for _, member := range object {
			m.compare(member, t.Elem())
		}
	case reflect.Struct:
		m.compareStruct(object, t, s.fields)
	default:
	}
}

func (m *misfit) compareStruct(object map[string]any, t reflect.Type, fields []field) {
	var found []field
	for name, member := range object {
		i := slices.IndexFunc(fields, func(f field) bool { return f.name == name })
		if i < 0 {
			i = slices.IndexFunc(fields, func(f field) bool { return strings.EqualFold(f.name, name) })
		}
		if i < 0 {
			m.surplus = m.surplus || !zero(member)
			continue
		}
		found = append(found, fields[i])
		m.compare(member, fields[i].typ)
	}
	has := func(index []int) bool {
		return slices.ContainsFunc(found, func(f field) bool {
			return len(f.index) >= len(index) && slices.Equal(f.index[:len(index)], index)
		})
	}
	for _, f := range fields {
		// A nil embedded pointer leaves out all its fields.
		if m.missing == "" && !f.optional && !has(f.index) && (f.pointer == nil || has(f.pointer)) {
			m.missing = strings.TrimPrefix(t.Name()+"."+f.name, ".")
		}
	}
}

// zero reports whether JSON is what a zero or empty value encodes as.
func zero(tree any) bool {
	switch tree := tree.(type) {
	case bool:
		return !tree
	case json.Number:
		return significant(string(tree)) == ""
	case string:
		return tree == "" || tree == "0001-01-01T00:00:00Z"
	case []any:
		return len(tree) == 0
	case map[string]any:
		for _, member := range tree {
			if !zero(member) {
				return false
			}
		}
	}
	return true
}
