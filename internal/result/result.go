// Package result encodes the results of Step, Call and Do with encoding/json, and
// reports what that package would change in silence.
//
// The text of its errors names types and fields, and never quotes a value.
package result

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
)

// ErrTooLarge means that a result is over its limit, or nested too deep to be read back.
var ErrTooLarge = errors.New("the result is too large")

// maxDepth is what encoding/json reads, less the array and the object that record.Steps puts around a result.
const maxDepth = 10000 - 2

var errTooDeep = fmt.Errorf("%w: it is nested more than %d deep", ErrTooLarge, maxDepth)

// Encode returns the JSON of value, and what [Decode] will make of it. It sets lost
// if decoded lacks data that value has, unless the type leaves that out on purpose.
func Encode[T any](value T, limit int64) (encoded []byte, decoded T, lost bool, err error) {
	t := reflect.TypeFor[T]()
	if encoded, err = json.Marshal(value); err != nil {
		// Marshal reads what a type's own method wrote, and has only this text for its limit.
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok && strings.HasSuffix(syntax.Error(), "exceeded max depth") {
			return nil, decoded, false, errTooDeep
		}
		return nil, decoded, false, jsonError{"encode", t, err}
	}
	if int64(len(encoded)) > limit {
		return nil, decoded, false, fmt.Errorf("%w: it takes %d bytes", ErrTooLarge, len(encoded))
	}
	if len(encoded) > 2*maxDepth && depth(encoded) > maxDepth {
		return nil, decoded, false, errTooDeep
	}
	has := contentsOf(t)
	wide := has.interfaces && hasLongDigits(encoded)
	if decoded, err = unmarshal[T](encoded, wide, false); err != nil {
		return nil, *new(T), false, jsonError{"decode", t, err}
	}
	// For a byte that is not UTF-8, Marshal writes U+FFFD: as an escape before Go 1.27, and since then as itself.
	replaced := bytes.Contains(encoded, []byte(`\ufffd`)) || bytes.Contains(encoded, []byte("\ufffd"))
	if has.interfaces || has.lossy || replaced {
		lost = loses(reflect.ValueOf(value), reflect.ValueOf(decoded), 0) || wide && rounded(encoded, decoded)
	}
	return encoded, decoded, lost, nil
}

// Decode reads a saved result, which an earlier version of T may have written.
//
// An integer that a float64 would change comes back in an interface as a [json.Number].
// If saved has a non-zero value that T has no place for, Decode sets lost. If it also
// lacks a field that is neither omitempty nor omitzero, the value was probably renamed
// or moved, and that is an error. Types with their own JSON methods are not looked into.
func Decode[T any](saved []byte) (value T, lost bool, err error) {
	t := reflect.TypeFor[T]()
	has := contentsOf(t)
	wide := has.interfaces && hasLongDigits(saved)
	// Nearly every result fits exactly, which one strict pass shows. That overlooks only an array's surplus.
	if !has.arrays {
		if value, err = unmarshal[T](saved, wide, true); err == nil {
			return value, false, nil
		}
	}
	if value, err = unmarshal[T](saved, wide, false); err != nil {
		return *new(T), false, jsonError{"decode", t, err}
	}
	var tree any
	if err := read(saved, &tree, true, false); err != nil {
		return *new(T), false, jsonError{"decode", t, err}
	}
	var m misfit
	m.compare(tree, t)
	if m.surplus && m.missing != "" {
		return *new(T), false, fmt.Errorf("the saved result has a value that %v lacks, and none for %s, as if a field was renamed; "+
			"keep the old name in its json tag, or tag a new field omitzero", t, m.missing)
	}
	return value, m.surplus, nil
}

// unmarshal is json.Unmarshal that can keep wide integers exact, and refuse unknown members.
func unmarshal[T any](data []byte, wide, strict bool) (value T, err error) {
	if err = read(data, &value, wide, strict); err == nil && wide {
		err = restoreFloats(reflect.ValueOf(&value).Elem())
	}
	return value, err
}

func read(data []byte, into any, useNumber, strict bool) error {
	if !useNumber && !strict {
		return json.Unmarshal(data, into)
	}
	d := json.NewDecoder(bytes.NewReader(data))
	if useNumber {
		d.UseNumber()
	}
	if strict {
		d.DisallowUnknownFields()
	}
	if err := d.Decode(into); err != nil {
		return err
	}
	if len(bytes.TrimLeft(data[d.InputOffset():], " \t\r\n")) > 0 {
		return errors.New("data after the value")
	}
	return nil
}

// jsonError words an error of encoding/json, or of a type's own method, without its text, which may quote a value.
type jsonError struct {
	verb string
	of   reflect.Type
	err  error
}

func (e jsonError) Unwrap() error { return e.err }

func (e jsonError) Error() string {
	cause := "the JSON is malformed, or a type's own method refused it"
	if err, ok := errors.AsType[*json.MarshalerError](e.err); ok {
		cause = fmt.Sprintf("the marshaler of %v failed", err.Type)
	} else if err, ok := errors.AsType[*json.UnsupportedTypeError](e.err); ok {
		cause = fmt.Sprintf("it does not support %v", err.Type)
	} else if _, ok := errors.AsType[*json.UnsupportedValueError](e.err); ok {
		cause = "it holds a NaN, an infinity or a cycle"
	} else if err, ok := errors.AsType[*json.UnmarshalTypeError](e.err); ok {
		cause = fmt.Sprintf("a value does not fit %v", err.Type)
	}
	return fmt.Sprintf("encoding/json cannot %s %v: %s", e.verb, e.of, cause)
}
