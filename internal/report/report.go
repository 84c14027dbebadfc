// Package report delivers the events of guards and janitors.
package report

import (
	"context"
	"log/slog"

	"github.com/onceward/onceward/idem/observe"
)

// Sink sends events to an observer and a log. Either may be nil; a nil Logger is [slog.Default].
type Sink struct {
	Observer observe.Observer
	Logger   *slog.Logger
}

// Emit reports e. Routine events are logged at the debug level. The scope is
// never logged, as an application may have made it from a credential.
func (s Sink) Emit(ctx context.Context, e observe.Event) {
	if s.Observer != nil {
		s.Observer(ctx, e)
	}
	log := s.Logger
	if log == nil {
		log = slog.Default()
	}
	if level := levelOf(e.Kind); log.Enabled(ctx, level) {
		log.LogAttrs(ctx, level, "onceward: "+string(e.Kind), attrsOf(e)...)
	}
}

func levelOf(k observe.Kind) slog.Level {
	switch k {
	case observe.StoreError, observe.Failed, observe.SweepFailed, observe.Stuck, observe.JobDead, observe.JobHung:
		return slog.LevelError
	case observe.Halted, observe.LeaseLost, observe.JobFailed, observe.Warning:
		return slog.LevelWarn
	default:
		return slog.LevelDebug
	}
}

func attrsOf(e observe.Event) []slog.Attr {
	var attrs []slog.Attr
	add := func(present bool, attr slog.Attr) {
		if present {
			attrs = append(attrs, attr)
		}
	}
	add(e.Key != "", slog.String("key", e.Key))
	add(e.JobID != "", slog.String("job", e.JobID))
	add(e.JobKind != "", slog.String("job_kind", e.JobKind))
	add(e.Status != 0, slog.Int("status", e.Status))
	add(e.Count != 0, slog.Int("count", e.Count))
	add(e.Duration != 0, slog.Duration("duration", e.Duration))
	add(e.Err != nil, slog.Any("error", e.Err))
	return attrs
}
