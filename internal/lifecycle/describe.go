package lifecycle

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/internal/record"
)

// describe words an ending for last_error. That column is not encrypted, so with
// a keyring it gets nothing that the application wrote.
func (a *Attempt) describe(cause error, res Result) string {
	switch step, ok := errors.AsType[*StepError](cause); {
	case cause == nil && a.Task.Resumed != nil:
		return fmt.Sprint("the completer's request got ", cmp.Or(a.wishes.Status, res.Status))
	case cause == nil:
		return fmt.Sprint("the handler answered ", cmp.Or(a.wishes.Status, res.Status))
	case errors.Is(a.fault, errCallExpired): // The cause may be the error of an inner Do.
		return noteCallExpired
	case a.Engine.Keyring == nil:
		return record.ErrorText(cause.Error())
	case ok:
		return step.Name + " failed"
	default:
		return "the attempt failed"
	}
}

func (a *Attempt) emit(kind observe.Kind, err error) {
	a.Engine.Events.Emit(a.tx.ctx, observe.Event{Kind: kind, Scope: a.Task.Scope, Key: a.Task.Key, Duration: time.Since(a.tx.began), Err: err})
}
