// Package lifecycle is what happens to a key. This file makes every decision, with
// no I/O, clock or lock. The rest of the package gathers the facts and carries the
// decisions out, for any front end. docs/lifecycle.md defines the terms.
package lifecycle

import (
	"bytes"
	"cmp"
	"strings"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/record"
)

// Request is what Admit needs to know of a request.
type Request struct {
	Fingerprint        []byte
	FingerprintVersion int
	// Claimed is the version of the row that the completer claimed, or zero for a client.
	Claimed    int64
	AtMostOnce bool
}

// Verdict is what a row means for a request.
type Verdict int

// The verdicts. The first three need the key's lock.
const (
	Run         Verdict = iota // A new key.
	Resume                     // Take over an unfinished one.
	Interrupted                // Its attempt died and may not be repeated: halt it.
	Replay
	InFlight
	Mismatch
	Halted
)

// Admit decides what a request gets, given its key's row or nil.
func Admit(row *backend.Row, r Request) Verdict {
	switch {
	case r.Claimed != 0 && backend.VersionOf(row) != r.Claimed:
		return InFlight // Someone came between the completer's claim and now.
	case row == nil, row.Expired():
		return Run
	case r.Claimed == 0 && (row.FingerprintVersion != r.FingerprintVersion || !bytes.Equal(row.Fingerprint, r.Fingerprint)):
		return Mismatch
	case (row.FingerprintVersion == record.FingerprintOfGRPC) != (r.FingerprintVersion == record.FingerprintOfGRPC):
		return Mismatch // The completer reached another front end, whose answer the client could not read.
	case row.State == backend.Finished && row.Encoding != record.Rerun:
		return Replay
	case Leased(row):
		return InFlight
	case row.State != backend.Running && row.State != backend.Stuck && row.State != backend.Finished:
		return Halted // As is a state that a later release wrote.
	case r.AtMostOnce && row.Lease < 0: // An orderly end would have cleared the lease.
		return Interrupted
	default:
		return Resume
	}
}

func (v Verdict) needsLock() bool { return v <= Interrupted }

// Leased reports whether an attempt owns the row.
func Leased(row *backend.Row) bool { return row.Lease > 0 }

// Ending is how an attempt came to its end.
type Ending int

// The endings.
const (
	Returned    Ending = iota
	Cancelled          // The handler returned, but its context had ended: it may have stopped half way.
	Failed             // A panic, a misuse, or a failure of the store or of the commit.
	Unstarted          // The takeover failed, so the handler did not run.
	CallExpired        // A Call's outcome is unknown, and it is too late to repeat it.
)

// Answer is the class of the status that a result is judged by.
type Answer int

// The answers.
const (
	Success  Answer = iota
	Redirect        // A success too, unless it sends the client to log in.
	Refusal         // A 4xx.
	Error           // A 5xx, or the error of a function.
)

// Facts is all that Settle knows of an attempt.
type Facts struct {
	Ending Ending
	Answer Answer
	// FinalStatus says that the application stores a Refusal or Error with this status.
	FinalStatus bool

	Keyless, ByCompleter, AtMostOnce bool
	// Function says that the handler is a function of Do, which reports no success by default.
	Function bool

	// What the handler did and asked for.
	Wrote, Aborted, Rejected, NoStore bool
	StepFailed, CallFailed            bool

	// HasSteps says that a Step is done or a Call begun, in this attempt or an earlier one.
	HasSteps bool
	// Early says that the handler answered before it was back at its recovery point.
	Early bool
	// Advanced says that this attempt passed a recovery point that no earlier one had.
	Advanced bool
}

// Change is what becomes of a key.
type Change int

// The changes.
const (
	Finish Change = iota // It stores the result.
	Free                 // It is open to a retry, with its steps.
	Stick                // Only its client or an operator moves it on, and never the completer.
	Halt                 // Only an operator moves it on.
)

// Outcome is what happens to an attempt's transaction, row and answer.
type Outcome struct {
	// Commit says that the handler's writes commit, with the row. Otherwise they roll back.
	Commit bool
	Key    Change
	// Undo says that the undos become jobs, with the row. Otherwise they stay with an unfinished key, or are dropped.
	Undo bool
	// Send lets the handler's result through. Otherwise the caller gets the cause as an error.
	Send bool
	// Durable says that the row must commit first. If it does not, the attempt has Failed.
	Durable bool
}

// Settle decides how an attempt ends.
func Settle(f Facts) Outcome {
	unknown := Free // What becomes of a key whose attempt left effects that nobody knows.
	if f.AtMostOnce {
		unknown = Halt
	}
	open := Free
	if f.CallFailed {
		open = unknown
	}
	kept := f.AtMostOnce && f.Function && f.Answer == Success // The effect has happened, and must not be repeated.
	switch {
	case f.Ending == Unstarted:
		return Outcome{Key: Free}
	case f.Ending == CallExpired:
		return Outcome{Key: Halt}
	case f.Ending == Failed, f.Ending == Cancelled && !kept:
		return Outcome{Key: unknown}
	case !f.Aborted && (f.CallFailed && f.Answer <= Redirect || f.StepFailed && f.Answer == Success):
		// The success is false. But after a failed Step, a redirect may be the way back to a form.
		return Outcome{Key: unknown}
	case f.final():
		// After a failed Step, a redirect with no writes is the way back to a form, and so a failure too.
		undo := f.Answer > Redirect || f.StepFailed && !f.Wrote
		return Outcome{Commit: f.Answer <= Redirect, Key: Finish, Undo: undo, Send: true, Durable: true}
	case f.HasSteps && (!f.ByCompleter || f.Rejected) && (f.Answer == Refusal || f.Answer == Redirect && f.Early):
		// The client takes this for a no, or the application meant it as one. The completer must never make it a yes.
		return Outcome{Key: max(open, Stick), Send: true, Durable: true}
	case f.Answer == Redirect && !f.Aborted && (!f.Early || f.Wrote):
		// A client would have got this as a success, so the handler may have had all its effects.
		return Outcome{Key: unknown, Send: true}
	default:
		return Outcome{Key: open, Send: true}
	}
}

// final reports whether the handler's result is the request's last word.
func (f Facts) final() bool {
	switch {
	case f.Aborted, f.CallFailed:
		return false
	case f.ByCompleter && (f.Answer == Redirect || f.Answer == Refusal) && !f.Advanced && !f.Rejected:
		return false // The completer lacks the client's credentials and most headers, which may be the cause.
	case f.Answer <= Redirect && f.Wrote:
		return true
	case f.Keyless:
		return false
	case f.Answer != Success && f.Early:
		return false // A login page or a 404 says nothing about the work that was begun.
	case f.Answer <= Redirect:
		return !f.NoStore || f.HasSteps || f.AtMostOnce
	default:
		return f.FinalStatus && !f.NoStore
	}
}

// Last errors that a later decision reads, and so a stored format.
const (
	noteRefused     = "the handler answered 4" // And two more digits.
	noteRetired     = "stuck for longer than KeepStuck: "
	noteAtMostOnce  = "AtMostOnce halts the key if its attempt dies"
	noteCallExpired = "a Call with an unknown outcome began more than CallWindow ago"
)

// keepRefused is how long a key that a refusal left stuck keeps its request, and a cancelled one its answer.
const keepRefused = 30 * 24 * time.Hour

// unfinished returns the row that its owner leaves with a change other than Finish, or nil for none.
func unfinished(row backend.Row, change Change, why string) *backend.Row {
	row.Lease, row.Lifetime, row.Retention, row.LastError = 0, 0, 0, why
	switch {
	case change == Halt:
		row.State, row.NextAttempt = backend.Halted, 0
	case change == Stick:
		if row.State, row.NextAttempt = backend.Stuck, 0; len(row.Request) > 0 {
			row.NextAttempt = keepRefused
		}
	case len(row.Steps) == 0:
		return nil
	}
	return &row
}

// Review decides what the completer does with a row that it found due. It
// returns the row to write, if any, and whether the request is then sent.
func Review(row backend.Row, maxTries int, keepStuck time.Duration) (next *backend.Row, send bool) {
	switch {
	case row.NextAttempt >= 0 || Leased(&row):
		return nil, false
	case row.State != backend.Running:
		// The request is erased. The row stays, so that a late retry cannot repeat its steps.
		row.Request = nil
		return unfinished(row, Halt, record.ErrorText(noteRetired+row.LastError)), false
	case len(row.Steps) == 0 && row.LastError == noteAtMostOnce:
		return interrupted(row), false
	case len(row.Steps) == 0: // Format 1 saved such a request, and does not say whether it may run again.
		row.Request = nil
		return GiveUp(row, "no Step or Call shows that the application admitted the request, so only its client can resume it", keepStuck), false
	case row.Lease == 0 && strings.HasPrefix(row.LastError, noteRefused): // Format 1 left a refused request free.
		return GiveUp(row, row.LastError, keepStuck), false
	case len(row.Request) == 0:
		return GiveUp(row, "the request was too large to save, so only its client can resume it", keepStuck), false
	case row.Resumes >= maxTries:
		return GiveUp(row, row.LastError, keepStuck), false
	default:
		row.Resumes++
		return &row, true
	}
}

func interrupted(row backend.Row) *backend.Row {
	return unfinished(row, Halt, "an attempt died, and AtMostOnce forbids another")
}

// GiveUp returns the row of a key that the completer leaves to its client or an operator.
// A lapsed lease stays, as that is how AtMostOnce knows that an attempt died.
func GiveUp(row backend.Row, why string, keep time.Duration) *backend.Row {
	row.State, row.LastError, row.NextAttempt = backend.Stuck, record.ErrorText(cmp.Or(why, "every attempt died")), keep
	return &row
}

// Release returns the row of a key that an operator lets run again, or nil if it is not stuck or halted.
func Release(row backend.Row) *backend.Row {
	if row.State == backend.Running || row.State == backend.Finished {
		return nil
	}
	// A lapsed lease would make AtMostOnce halt the key again.
	row.State, row.Resumes, row.Lease, row.NextAttempt, row.Lifetime, row.Retention = backend.Running, 0, 0, 0, 0, 0
	if strings.HasPrefix(row.LastError, noteRefused) {
		row.LastError = "released after " + row.LastError
	}
	if len(row.Request) > 0 && len(row.Steps) > 0 {
		row.NextAttempt = time.Microsecond // The least that a store tells from none.
	}
	return &row
}

// Cancel returns the row, still without its answer, of a key that an operator gives up, or nil if it
// may go on by itself or has finished. Unknown says that an attempt may have left effects that no step records.
func Cancel(row backend.Row) (next *backend.Row, unknown bool) {
	if row.State == backend.Finished || row.State == backend.Running && row.NextAttempt != 0 {
		return nil, false
	}
	next = &backend.Row{
		ID: row.ID, Fingerprint: row.Fingerprint, FingerprintVersion: row.FingerprintVersion, Nonce: row.Nonce,
		State: backend.Finished, RecoveryPoint: record.Finished, Attempts: row.Attempts, Resumes: row.Resumes,
		LastError: "cancelled by an operator", Lifetime: keepRefused, Retention: record.Retention(keepRefused + row.ReadAt.Sub(row.CreatedAt)),
	}
	// A key that was halted for its age is only a stuck one.
	return next, row.Lease < 0 || row.State == backend.Halted && !strings.HasPrefix(row.LastError, noteRetired)
}
