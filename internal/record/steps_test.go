package record_test

import (
	"bytes"
	"encoding/json"
	"maps"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/onceward/onceward/internal/record"
)

func TestStepsTellANullResultFromABegunCall(t *testing.T) {
	saved, err := record.Steps{"b": {Result: json.RawMessage("null")}, "a": {}, "c": {Began: time.Second}}.Encode()
	check(t, err)
	equal(t, "the column", string(saved), `[{"name":"a"},{"name":"b","result":null},{"name":"c","began_ms":1000}]`)
	steps, err := record.DecodeSteps(saved)
	check(t, err)
	result, begun := steps["a"]
	equal(t, "a has begun, with no result", begun && result.Result == nil, true)
	equal(t, "b's result", string(steps["b"].Result), "null")
	equal(t, "c's start", steps["c"].Began, time.Second)
}

func TestNoStepsAreAnEmptyColumn(t *testing.T) {
	steps, err := record.DecodeSteps(nil)
	check(t, err)
	saved, err := steps.Encode()
	check(t, err)
	equal(t, "the length", len(saved), 0)
}

func TestMalformedStepsAreRefusedWithoutQuotingThem(t *testing.T) {
	for _, saved := range []string{"secret", `{"secret":1}`, `[{"name":4111}]`, `[{"name":"a","result":secret}]`} {
		_, err := record.DecodeSteps([]byte(saved))
		if err == nil || err.Error() != "malformed saved steps" {
			t.Errorf("%s gives %v", saved, err)
		}
	}
}

func FuzzStepsRoundTrip(f *testing.F) {
	f.Add("a<b", "begun", "\u2028&\xff", int64(1<<63-1))
	f.Fuzz(func(t *testing.T, finished, begun, text string, number int64) {
		if !utf8.ValidString(finished) || !utf8.ValidString(begun) {
			return // A Step's name is checked first.
		}
		result, err := json.Marshal([]any{text, number})
		check(t, err)
		steps := record.Steps{begun: {}}
		steps[finished] = record.Step{Result: result}
		saved, err := steps.Encode()
		check(t, err)
		got, err := record.DecodeSteps(saved)
		check(t, err)
		if !maps.EqualFunc(got, steps, func(a, b record.Step) bool { return bytes.Equal(a.Result, b.Result) }) {
			t.Errorf("%s gives %q", saved, got)
		}
	})
}

// The guard writes back the steps that it read, so it must lose none.
func FuzzStoredSteps(f *testing.F) {
	f.Add([]byte(`[ {"name":"b","result": {"x": 1}}, {"name":"a"} ]`))
	f.Fuzz(func(t *testing.T, saved []byte) {
		steps, err := record.DecodeSteps(saved)
		if err != nil {
			return
		}
		again, err := steps.Encode()
		check(t, err)
		got, err := record.DecodeSteps(again)
		check(t, err)
		if !maps.EqualFunc(got, steps, func(a, b record.Step) bool { return (a.Result == nil) == (b.Result == nil) }) {
			t.Errorf("%q became %q", saved, again)
		}
	})
}

func FuzzErrorTextFitsItsColumn(f *testing.F) {
	f.Add("plain", uint16(0))
	f.Add("\x00\xff", uint16(0))
	f.Add("€€", uint16(998))
	f.Fuzz(func(t *testing.T, tail string, padding uint16) {
		text := strings.Repeat("x", int(padding%1100)) + tail
		fits := func(s string) bool { return len(s) <= 1000 && utf8.ValidString(s) && !strings.Contains(s, "\x00") }
		if got := record.ErrorText(text); !fits(got) || fits(text) && got != text {
			t.Errorf("%q gives %q", text, got)
		}
	})
}
