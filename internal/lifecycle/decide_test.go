package lifecycle

import (
	"iter"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/record"
)

// everyFacts yields every combination. It finds the flags by reflection, so a new one is covered too.
func everyFacts() iter.Seq[Facts] {
	return func(yield func(Facts) bool) {
		var f Facts
		var flags []*bool
		for _, field := range reflect.ValueOf(&f).Elem().Fields() {
			if flag, ok := reflect.TypeAssert[*bool](field.Addr()); ok {
				flags = append(flags, flag)
			}
		}
		for bits := range 1 << len(flags) {
			for i, flag := range flags {
				*flag = bits>>i&1 == 1
			}
			for f.Ending = Returned; f.Ending <= CallExpired; f.Ending++ {
				for f.Answer = Success; f.Answer <= Error; f.Answer++ {
					if !yield(f) {
						return
					}
				}
			}
		}
	}
}

func TestSettleKeepsItsInvariantsForAllFacts(t *testing.T) {
	implies := func(p, q bool) bool { return !p || q }
	invariants := map[string]func(f Facts, o Outcome) bool{
		"no success without its commit": func(f Facts, o Outcome) bool {
			heard := o.Send && !f.Aborted && (f.Answer == Success || f.Answer == Redirect && !f.ByCompleter)
			return implies(heard && f.Wrote, o.Commit && o.Durable)
		},
		"no success after a failed Step or Call": func(f Facts, o Outcome) bool {
			return implies(f.Answer == Success && !f.Aborted && (f.StepFailed || f.CallFailed), !o.Send)
		},
		"no writes without a finished row": func(_ Facts, o Outcome) bool { return implies(o.Commit, o.Key == Finish) },
		"no writes with an error, an Abort or a fault": func(f Facts, o Outcome) bool {
			return implies(o.Commit, f.Answer <= Redirect && !f.Aborted && f.Ending <= Cancelled)
		},
		"a finished key was answered, after its commit": func(_ Facts, o Outcome) bool {
			return implies(o.Key == Finish, o.Send && o.Durable)
		},
		"no refused request is left to the completer": func(f Facts, o Outcome) bool {
			refused := o.Send && (!f.ByCompleter || f.Rejected) && (f.Answer == Refusal || f.Answer == Redirect && f.Early)
			return implies(refused && f.HasSteps, o.Key != Free && o.Durable)
		},
		"undos run with a finished key, and never with a success or its writes": func(f Facts, o Outcome) bool {
			return implies(o.Undo, o.Key == Finish && f.Answer != Success && (!o.Commit || !f.Wrote))
		},
		"no failure drops its undos": func(f Facts, o Outcome) bool {
			return implies(o.Key == Finish && (!o.Commit || f.StepFailed && !f.Wrote), o.Undo)
		},
		"only a refusal makes a key stuck": func(f Facts, o Outcome) bool {
			return implies(o.Key == Stick, o.Send && f.HasSteps && (!f.ByCompleter || f.Rejected) && f.Answer != Success && f.Answer != Error)
		},
		"the completer's lack of credentials finishes no key": func(f Facts, o Outcome) bool {
			return implies(f.ByCompleter && o.Key == Finish && (f.Answer == Redirect || f.Answer == Refusal), f.Advanced || f.Rejected)
		},
		"no error finishes a key before its recovery point, or against the policy": func(f Facts, o Outcome) bool {
			return implies(f.Answer >= Refusal && o.Key == Finish, !f.Early && f.FinalStatus && !f.NoStore && !f.Keyless)
		},
		"a Call with an unknown outcome finishes no key": func(f Facts, o Outcome) bool { return implies(f.CallFailed, o.Key != Finish) },
		"AtMostOnce never runs again what may have had its effect": func(f Facts, o Outcome) bool {
			unknown := f.Ending != Unstarted && (f.Ending != Returned || f.CallFailed)
			kept := f.Ending == Cancelled && f.Function && f.Answer == Success && !f.CallFailed
			return implies(f.AtMostOnce && unknown && !kept, o.Key == Halt)
		},
		"AtMostOnce never runs again a handler that took its work for done": func(f Facts, o Outcome) bool {
			done := f.Ending != Unstarted && !f.Aborted && (f.Answer == Success || f.Answer == Redirect && (!f.Early || f.Wrote))
			return implies(f.AtMostOnce && !f.Keyless && done, o.Key == Finish || o.Key == Halt)
		},
		"AtMostOnce keeps a function's success": func(f Facts, o Outcome) bool {
			clean := f.Answer == Success && !f.Aborted && !f.StepFailed && !f.CallFailed && !f.Keyless
			return implies(f.AtMostOnce && f.Function && f.Ending <= Cancelled && clean, o.Commit)
		},
		"only AtMostOnce and CallWindow halt a key": func(f Facts, o Outcome) bool {
			return implies(o.Key == Halt, f.AtMostOnce || f.Ending == CallExpired) && implies(f.Ending == CallExpired, o.Key == Halt)
		},
		"a failure is never sent, and needs no further commit": func(f Facts, o Outcome) bool {
			return implies(f.Ending >= Failed, !o.Send && !o.Durable)
		},
	}
	for name, holds := range invariants {
		t.Run(name, func(t *testing.T) {
			for f := range everyFacts() {
				if o := Settle(f); !holds(f, o) {
					t.Fatalf("%+v gives %+v", f, o)
				}
			}
		})
	}
}

func TestTheManualsOutcomesAreThoseOfSettle(t *testing.T) {
	examples := map[string][]Facts{
		"2xx or 3xx":                       {{Answer: Success}, {Answer: Redirect}, {Answer: Redirect, StepFailed: true}},
		"A final 4xx":                      {{Answer: Refusal, FinalStatus: true}, {Answer: Refusal, FinalStatus: true, HasSteps: true}},
		"Any other 4xx, with no step done": {{Answer: Refusal}, {Answer: Refusal, FinalStatus: true, NoStore: true}},
		"Any other 4xx, after a step":      {{Answer: Refusal, HasSteps: true}, {Answer: Refusal, FinalStatus: true, NoStore: true, HasSteps: true}},
		"A 4xx before the saved recovery point is reached again": {{Answer: Refusal, FinalStatus: true, HasSteps: true, Early: true}},
		"5xx, or `idem.Abort`": {{Answer: Error}, {Answer: Error, HasSteps: true}, {Aborted: true, HasSteps: true}},
		"3xx or 4xx to the completer, with no new recovery point and no `idem.Reject`": {
			{Answer: Redirect, ByCompleter: true, HasSteps: true}, {Answer: Refusal, FinalStatus: true, ByCompleter: true, HasSteps: true},
		},
		"2xx after a Step or Call failed":                    {{StepFailed: true}, {StepFailed: true, CallFailed: true, HasSteps: true}},
		"A panic, a timeout, a misuse or a failed commit":    {{Ending: Failed}, {Ending: Cancelled}},
		"One of those, or a failed Call, under `AtMostOnce`": {{Ending: Failed, AtMostOnce: true}, {CallFailed: true, AtMostOnce: true}},
		"A Call is due again after `CallWindow`":             {{Ending: CallExpired}},
	}
	page, err := os.ReadFile("../../docs/lifecycle.md")
	if err != nil {
		t.Fatal(err)
	}
	_, table, _ := strings.Cut(string(page), "| How the attempt ends |")
	table, _, _ = strings.Cut(table, "\n\n")
	for _, line := range strings.Split(table, "\n")[2:] {
		ending, want, _ := strings.Cut(strings.Trim(line, "| "), " | ")
		if len(examples[ending]) == 0 {
			t.Errorf("no facts stand for %q", ending)
		}
		for _, f := range examples[ending] {
			f.Wrote = true
			o := Settle(f)
			got := map[bool]string{true: "commit", false: "roll back"}[o.Commit] + " | " +
				[...]string{Finish: "finished", Free: "free", Stick: "stuck", Halt: "halted"}[o.Key] + " | " +
				map[bool]string{true: "the handler's", false: "a 5xx"}[o.Send]
			if got != want {
				t.Errorf("%s: %+v gives %q, and the manual says %q", ending, f, got, want)
			}
		}
		delete(examples, ending)
	}
	if len(examples) > 0 {
		t.Errorf("the manual lacks %v", examples)
	}
}

func everyRow() (rows []backend.Row) {
	times := []time.Duration{-time.Second, 0, time.Second}
	for _, state := range []backend.State{backend.Running, backend.Finished, backend.Stuck, backend.Halted, "later"} {
		for i := range 27 * 8 {
			some := func(bit int) []byte { return []byte("x")[:i/27>>bit&1] }
			rows = append(rows, backend.Row{
				State: state, Version: 1, Lease: times[i%3], NextAttempt: times[i/3%3], Lifetime: times[i/9%3],
				Steps: some(0), Request: some(1), Encoding: strings.Repeat(record.Rerun, len(some(2))),
			})
		}
	}
	return rows
}

func TestAdmitRunsNothingThatIsOwnedHaltedOrAnswered(t *testing.T) {
	for _, row := range everyRow() {
		for _, r := range []Request{{}, {AtMostOnce: true}, {Claimed: 1}, {Claimed: 2}, {Fingerprint: []byte{1}}, {FingerprintVersion: 1}} {
			v, other := Admit(&row, r), r.Claimed == 2 || r.Fingerprint != nil || r.FingerprintVersion != 0
			answered := row.State == backend.Finished && row.Encoding != record.Rerun
			barred := other || answered || row.Lease > 0 || row.State == backend.Halted || row.State == "later" || r.AtMostOnce && row.Lease < 0
			if v == Run && !row.Expired() || (v == Resume) != (!barred && !row.Expired()) || v == Replay && (other || !answered) {
				t.Fatalf("%+v gets %d on %+v", r, v, row)
			}
		}
	}
}

func TestTheCompleterSendsOnlyAdmittedRequestsThatNobodyOwnsOrRefused(t *testing.T) {
	for _, row := range everyRow() {
		next, send := Review(row, 1, time.Hour)
		due := row.NextAttempt < 0 && row.Lease <= 0
		if send != (due && row.State == backend.Running && len(row.Steps) > 0 && len(row.Request) > 0) {
			t.Fatalf("send is %v for %+v", send, row)
		}
		if (next != nil) != due || due && !send && next.NextAttempt < 0 {
			t.Fatalf("%+v becomes %+v", row, next)
		}
	}
}
