package lifecycle

import (
	"context"

	"github.com/onceward/onceward/internal/callkey"
)

func init() { callkey.Missing = missingCall }

// missingCall is [callkey.Missing]. It takes no lock, as an observer may send a request while the attempt is locked.
func missingCall(ctx context.Context) error {
	a := From(ctx)
	if a == nil || a.Task.Keyless() || a.ctx.Err() != nil {
		return nil //nolint:nilerr // A request that has ended has no Call to miss.
	}
	if name := a.steps.calling.Load(); name != nil {
		return Misuse("a request made during the Call " + *name + " lacks that Call's context, and so its key; use the context that the Call gives its function")
	}
	a.Engine.Warn(ctx, "outgoing", "a keyed handler sent a request through idemhttp outside a Call, so a retry will send it again with another key; send it in idem.Call")
	return nil
}
