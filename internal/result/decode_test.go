package result_test

import (
	"encoding/json"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/onceward/onceward/internal/result"
)

func TestOnlyIntegersThatAFloatWouldChangeBecomeNumbers(t *testing.T) {
	const wide = json.Number("1234567890123456789")
	for text, want := range map[string]any{
		"42": 42.0, "1.5": 1.5, "1e30": 1e30, "9007199254740992": 9007199254740992.0, "1000000000000000000": 1e18,
		"1234567890123456789.5": 1234567890123456789.5, `"1234567890123456789"`: "1234567890123456789",
		"9007199254740993": nil, "-9007199254740993": nil, "1152921504606846976": nil, "1234567890123456800": nil,
		strings.Repeat("9", 400): nil,
	} {
		if want == nil {
			want = json.Number(text)
		}
		alone, _, err := result.Decode[any]([]byte(text))
		pair, _, pairErr := result.Decode[[]any]([]byte("[" + text + "," + string(wide) + "]"))
		if alone != want || !reflect.DeepEqual(pair, []any{want, wide}) {
			t.Errorf("%s: got %#v, %v and %#v, %v", text, alone, err, pair, pairErr)
		}
	}
}

type everywhere struct {
	inner
	*Base
	Map     map[string]inner
	Pointer *any
	Array   [1]any
	Number  json.Number
	Next    *everywhere `json:"next,omitempty"`
}

func TestWideIntegersAreExactAtAnyDepth(t *testing.T) {
	build := func(wide, small any) everywhere {
		var tree any = map[string]any{"a": []any{wide, small, nil}}
		return everywhere{
			inner: inner{small}, Map: map[string]inner{"w": {wide}, "s": {small}}, Pointer: &tree, Array: [1]any{small}, Number: "7",
			Next: &everywhere{inner: inner{wide}, Number: "8"},
		}
	}
	want := build(json.Number("1234567890123456789"), 3.0)
	encoded, first, lost, err := result.Encode(build(int64(1234567890123456789), 3), 1<<20)
	if err != nil || lost || !reflect.DeepEqual(first, want) {
		t.Errorf("Encode: %#v, %v, %v", first, lost, err)
	}
	if later, lost, err := result.Decode[everywhere](encoded); err != nil || lost || !reflect.DeepEqual(later, want) {
		t.Errorf("Decode: %#v, %v, %v", later, lost, err)
	}
}

func decodes[T any](t *testing.T, want, saved string) {
	t.Helper()
	value, lost, err := result.Decode[T]([]byte(saved))
	got := "whole"
	var plain T
	if err != nil {
		got = "error"
		if strings.Contains(err.Error(), "4200") {
			t.Errorf("the error quotes a value: %v", err)
		}
	} else if _ = json.Unmarshal([]byte(saved), &plain); lost {
		got = "lost"
	}
	if got != want || !reflect.DeepEqual(value, plain) {
		t.Errorf("%s as %T: %s, %+v, %v; want %s", saved, value, got, value, err, want)
	}
}

type charge struct {
	ID    string `json:"id"`
	Cents int    `json:"cents"`
	Note  string `json:"note,omitempty"`
	Fee   int    `json:"fee,omitzero"`
}

func TestAResultThatLooksRenamedIsAnError(t *testing.T) {
	const old = `{"id":"a","amount":4200}`
	decodes[charge](t, "error", old)
	decodes[**charge](t, "error", old)
	decodes[map[string][]struct{ C *charge }](t, "error", `{"4200":[{"C":null},{"C":`+old+`}]}`)
	decodes[struct{ *Base }](t, "lost", `{"Key":4200}`)
	decodes[struct{ Cents *int }](t, "error", `{"Amount":4200}`)
	decodes[struct{ From, To Base }](t, "error", `{"From":{"ID":1,"Moved":4200},"To":{}}`)
	decodes[charge](t, "error", `{"id":"a","4200":{"a":[0]}}`)
	type Charge = charge
	decodes[struct{ *Charge }](t, "error", old)
	if _, _, err := result.Decode[charge]([]byte(old)); err == nil || !strings.Contains(err.Error(), "charge.cents") {
		t.Errorf("the error does not name the field: %v", err)
	}
}

func TestAResultSurvivesOtherChangesToItsType(t *testing.T) {
	decodes[charge](t, "whole", `{"id":"a"}`)
	decodes[charge](t, "whole", `null`)
	decodes[charge](t, "whole", `{"id":"a","a":0,"b":"","c":null,"d":[],"e":{"f":false,"g":-0.0},"at":"0001-01-01T00:00:00Z"}`)
	decodes[charge](t, "whole", `{"ID":"a","CENTS":4200,"gone":0}`)
	decodes[charge](t, "lost", `{"id":"a","cents":4200,"gone":1}`)
	decodes[[2]int](t, "lost", `[1,2,3]`)
	decodes[[2]int](t, "whole", `[1,2]`)
	decodes[cachedName](t, "whole", `{"Old":1}`)
}

func TestAResultThatDoesNotFitIsAnErrorThatQuotesNothing(t *testing.T) {
	for _, saved := range []string{``, `{"cents":4200.5}`, `{"cents":"4200"}`, `{"cents":4200`, `{} 4200`, `4200`} {
		decodes[charge](t, "error", saved)
	}
	decodes[stamped](t, "error", `"4200"`)
	decodes[any](t, "error", `[1234567890123456789,1e4200]`)
}

// FuzzDecode compares Decode with json.Unmarshal, and checks that what it returns can be saved again unchanged.
func FuzzDecode(f *testing.F) {
	for _, seed := range []string{
		`{"Extra":[1234567890123456789,1.5,"\ufffd"],"ID":1,"Map":{"a":{"Extra":-9007199254740993}},"Array":[1,2]}`,
		`{"next":{"pointer":{"a":1e2}},"Number":12,"gone":1}`, `[[],{"a":"\"]"}]`, `1152921504606846976`,
	} {
		f.Add([]byte(seed))
	}
	long := regexp.MustCompile(`\d{16}`)
	f.Fuzz(func(t *testing.T, saved []byte) {
		roundTrips[any](t, saved, long.Match(saved))
		roundTrips[everywhere](t, saved, long.Match(saved))
		roundTrips[[]charge](t, saved, false)
	})
}

func roundTrips[T any](t *testing.T, saved []byte, wide bool) {
	t.Helper()
	var plain T
	plainErr := json.Unmarshal(saved, &plain)
	value, _, err := result.Decode[T](saved)
	if err != nil {
		if plainErr == nil && !strings.Contains(err.Error(), "renamed") {
			t.Fatalf("%T: %v", value, err)
		}
		return
	}
	if !wide && (plainErr != nil || !reflect.DeepEqual(value, plain)) {
		t.Fatalf("got %#v; json.Unmarshal gives %#v, %v", value, plain, plainErr)
	}
	encoded, first, lost, err := result.Encode(value, 1<<30)
	if len(saved) > 9998 && err != nil {
		return // It may be too deep.
	}
	later, laterLost, laterErr := result.Decode[T](encoded)
	if err != nil || laterErr != nil || lost || laterLost || !reflect.DeepEqual(first, later) {
		t.Fatalf("%s: first %#v, %v, %v; later %#v, %v, %v", encoded, first, lost, err, later, laterLost, laterErr)
	}
}
