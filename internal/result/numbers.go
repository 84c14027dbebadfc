package result

import (
	"encoding/json"
	"reflect"
	"strconv"
	"strings"
)

const (
	safeDigits  = 15 // A float64 holds any number of so many digits.
	floatDigits = 17 // No float64 needs more.
)

// wideInteger reports whether a number is an integer that a float64 would change, in its
// value or in print: 1<<60 converts exactly, but encoding/json then writes 1152921504606847000.
func wideInteger(number string) bool {
	if len(number) <= safeDigits || strings.ContainsAny(number, ".eE") {
		return false
	}
	f, err := strconv.ParseFloat(number, 64)
	return err != nil || strconv.FormatFloat(f, 'f', 0, 64) != number || strconv.FormatFloat(f, 'f', -1, 64) != number
}

// restoreFloats undoes Decoder.UseNumber in v, which is settable, for all but wide integers.
func restoreFloats(v reflect.Value) error {
	if !contentsOf(v.Type()).interfaces || shapeOf(v.Type()).unmarshals {
		return nil
	}
	switch v.Kind() {
	case reflect.Interface:
		if v.IsNil() {
			return nil
		}
		tree, err := restoreTree(v.Interface())
		v.Set(reflect.ValueOf(tree))
		return err
	case reflect.Pointer:
		if !v.IsNil() {
			return restoreFloats(v.Elem())
		}
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			if err := restoreFloats(v.Index(i)); err != nil {
				return err
			}
		}
	case reflect.Map:
		elem := reflect.New(v.Type().Elem()).Elem()
		for entry := v.MapRange(); entry.Next(); {
			elem.SetIterValue(entry)
			if err := restoreFloats(elem); err != nil {
				return err
			}
			v.SetMapIndex(entry.Key(), elem)
		}
	case reflect.Struct:
		for _, f := range shapeOf(v.Type()).fields {
			if member := f.in(v); member.IsValid() {
				if err := restoreFloats(member); err != nil {
					return err
				}
			}
		}
	default:
	}
	return nil
}

func restoreTree(tree any) (_ any, err error) {
	switch tree := tree.(type) {
	case json.Number:
		if !wideInteger(string(tree)) {
			return tree.Float64()
		}
	case []any:
		for i := 0; i < len(tree) && err == nil; i++ {
			tree[i], err = restoreTree(tree[i])
		}
	case map[string]any:
		for name, member := range tree {
			if tree[name], err = restoreTree(member); err != nil {
				break
			}
		}
	}
	return tree, err
}

// rounded reports whether decoded lacks a long number that encoded has: a decimal in an
// interface, or a wide integer that a type's own UnmarshalJSON has put in one.
func rounded(encoded []byte, decoded any) bool {
	long := map[string]bool{}
	for token := range tokens(encoded) {
		if number := string(token); wideInteger(number) || len(significant(number)) > floatDigits {
			long[significant(number)] = true
		}
	}
	if len(long) == 0 {
		return false
	}
	again, err := json.Marshal(decoded)
	for token := range tokens(again) {
		delete(long, significant(string(token)))
	}
	return err != nil || len(long) > 0
}

// significant returns a number's significant digits, which are none for zero.
func significant(number string) string {
	if i := strings.IndexAny(number, "eE"); i >= 0 {
		number = number[:i]
	}
	return strings.Trim(strings.Replace(number, ".", "", 1), "-0")
}
