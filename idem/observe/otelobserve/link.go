package otelobserve

import (
	"context"

	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
)

const traceparent = "traceparent"

// Trace is for idem.Config.Trace. It returns the W3C traceparent of the context's span, if it
// has one, so that the spans of a job's deliveries link to the request that staged it.
func Trace(ctx context.Context) string {
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, carrier)
	return carrier[traceparent]
}

// Link makes a span link to the request that staged a job, given the job's Trace. The observer
// does that for its own spans; this is for one that Deliver starts. Other text gives no link.
func Link(jobTrace string) trace.SpanStartOption {
	if jobTrace == "" {
		return trace.WithLinks()
	}
	staged := propagation.TraceContext{}.Extract(context.Background(), propagation.MapCarrier{traceparent: jobTrace})
	if link := trace.LinkFromContext(staged); link.SpanContext.IsValid() {
		return trace.WithLinks(link)
	}
	return trace.WithLinks()
}
