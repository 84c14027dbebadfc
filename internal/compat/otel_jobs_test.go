package compat_test

import (
	"context"
	"testing"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/observe/otelobserve"
	"github.com/onceward/onceward/janitor"
)

func TestOTelLinksADeliveryToTheRequestThatStagedIt(t *testing.T) {
	t.Parallel()
	s, o := newShop(t), newTelemetry(t)
	tracer := o.tracers.Tracer("test")
	ctx, request := tracer.Start(t.Context(), "request")
	_, err := idem.Do(ctx, newGuard(t, s.store, idem.Config{Trace: otelobserve.Trace}), "ada", "k", 0, func(ctx context.Context, _ int) (string, error) {
		return idem.Stage(ctx, "receipt", nil)
	})
	check(t, err)
	j, err := janitor.New(s.store, janitor.Config{Observer: o.observer, Deliver: func(ctx context.Context, job janitor.Job) error {
		_, span := tracer.Start(ctx, "mail", otelobserve.Link(job.Trace))
		span.End()
		return nil
	}})
	check(t, err)
	check(t, j.RunOnce(t.Context()))

	linked := map[string]bool{}
	for _, span := range o.spans.Ended() {
		for _, link := range span.Links() {
			linked[span.Name()] = link.SpanContext.SpanID() == request.SpanContext().SpanID()
		}
	}
	if len(linked) != 2 || !linked["mail"] || !linked["onceward.job_delivered"] {
		t.Errorf("the spans with links: %v", linked)
	}
}
