package operator

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/lifecycle"
	"github.com/onceward/onceward/internal/outbox"
	"github.com/onceward/onceward/internal/record"
)

// CancelOptions holds the choices of [Operator.CancelKey].
type CancelOptions struct {
	// Force cancels although something that the request did has no known outcome, and so no undo.
	Force bool
}

// Cancellation is the outcome of [Operator.CancelKey].
type Cancellation struct {
	// Undos holds the kinds of the jobs that were staged, in the order of their delivery.
	Undos []string `json:"undos"`
}

// CancelKey finishes a stuck, halted or abandoned key with a refusal, and stages its undos in the same
// commit. For 30 days a retry then gets a 422 with the code "request_cancelled", or from idem.Do,
// idem.ErrRejected. It returns [ErrOutcomeUnknown], which names the cause, unless that is forced.
// An encrypted key needs Config.Keyring.
func (o *Operator) CancelKey(ctx context.Context, scope, key string, options CancelOptions) (Cancellation, error) {
	done := Cancellation{Undos: []string{}}
	err := o.change(ctx, backend.ID{Scope: scope, Key: key}, func(hold backend.Hold, row *backend.Row) (*backend.Row, error) {
		next, unknown := lifecycle.Cancel(*row)
		if next == nil {
			return nil, fmt.Errorf("%w: it is %s, not halted, stuck or abandoned", ErrWrongState, row.State)
		}
		var undos []record.Undo
		steps, err := o.steps(row)
		if err == nil {
			undos, err = steps.Undos()
		}
		if err != nil {
			return nil, fmt.Errorf("its undos cannot be read: %w", err)
		}
		switch calls := o.describe(row).OpenCalls; {
		case options.Force:
		case len(calls) > 0:
			return nil, fmt.Errorf("%w: the Call %s may have taken effect, and has no undo", ErrOutcomeUnknown, strings.Join(calls, ", "))
		case unknown:
			return nil, fmt.Errorf("%w: its last attempt may have taken effect, and has no undo", ErrOutcomeUnknown)
		}
		if err := refuse(next); err != nil {
			return nil, err
		}
		if err := record.Seal(o.config.Keyring, next); err != nil {
			return nil, err
		}
		for _, undo := range slices.Backward(undos) {
			done.Undos = append(done.Undos, undo.Kind)
		}
		return next, outbox.StageUndos(ctx, o.store, hold, outbox.Origin{ID: row.ID, Keyring: o.config.Keyring}, undos)
	})
	if err != nil {
		return Cancellation{}, err
	}
	return done, nil
}

// refuse gives a cancelled row the answer that its front end can read.
func refuse(row *backend.Row) (err error) {
	const why = "An operator cancelled this request, and what it had done is being undone. Use a new key."
	row.Version, row.Status, row.Encoding = backend.NewVersion(), http.StatusUnprocessableEntity, record.Identity
	if row.FingerprintVersion > record.FingerprintOfHTTP {
		row.Body = []byte(record.Rejection + why)
		return nil
	}
	header := http.Header{"Content-Type": {"application/problem+json"}, "X-Content-Type-Options": {"nosniff"}}
	row.Headers = record.EncodeHeader(nil, header, func(string) bool { return true })
	row.Body, err = json.Marshal(idem.Problem{
		Type: "about:blank", Status: row.Status, Title: http.StatusText(row.Status), Code: "request_cancelled", Detail: why,
	})
	return err
}
