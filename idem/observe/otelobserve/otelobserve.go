// Package otelobserve reports events as OpenTelemetry metrics and spans.
// It uses only the API; the application brings the SDK. docs/telemetry.md lists
// the names.
package otelobserve

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
)

const instrumentation = "github.com/onceward/onceward"

type observer struct {
	tracer   trace.Tracer
	events   metric.Int64Counter
	swept    metric.Int64Counter
	duration metric.Float64Histogram
}

// New returns an observer for the configs of guards and janitors, which may
// share it. To do without metrics or spans, pass the API's no-op provider.
func New(meters metric.MeterProvider, tracers trace.TracerProvider) (observe.Observer, error) {
	if meters == nil || tracers == nil {
		return nil, errors.New("otelobserve: a provider is nil; pass otel.GetMeterProvider() and otel.GetTracerProvider(), or no-op ones")
	}
	meter := meters.Meter(instrumentation)
	events, eventsErr := meter.Int64Counter("onceward.events", metric.WithUnit("{event}"),
		metric.WithDescription("Events of guards and janitors."))
	swept, sweptErr := meter.Int64Counter("onceward.swept", metric.WithUnit("{key}"),
		metric.WithDescription("Expired keys that sweeps have deleted."))
	duration, durationErr := meter.Float64Histogram("onceward.duration", metric.WithUnit("s"),
		metric.WithDescription("Time from the start of a request, sweep or delivery to its outcome."),
		metric.WithExplicitBucketBoundaries(.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60))
	if err := errors.Join(eventsErr, sweptErr, durationErr); err != nil {
		return nil, fmt.Errorf("otelobserve: %w", err)
	}
	o := &observer{tracer: tracers.Tracer(instrumentation), events: events, swept: swept, duration: duration}
	return o.observe, nil
}

func (o *observer) observe(ctx context.Context, e observe.Event) {
	labels := []attribute.KeyValue{attribute.String("onceward.kind", string(e.Kind))}
	if e.Status != 0 {
		labels = append(labels, attribute.String("onceward.status_class", strconv.Itoa(e.Status/100)+"xx"))
	}
	attrs := details(e)
	if isFailure(e.Kind) {
		class := attribute.String("error.type", errorType(e))
		labels, attrs = append(labels, class), append(attrs, class)
	}
	labelled := metric.WithAttributes(labels...)
	o.events.Add(ctx, 1, labelled)

	name := "onceward." + string(e.Kind)
	switch e.Kind {
	case observe.Resumed, observe.LeaseLost, observe.SweepStarted, observe.SweepProgress:
		// These come on the way to an outcome, which will cover the same time.
		trace.SpanFromContext(ctx).AddEvent(name, trace.WithAttributes(attrs...))
		return
	case observe.SweepFinished, observe.SweepFailed:
		o.swept.Add(ctx, int64(e.Count))
	default:
	}
	if e.Duration > 0 {
		o.duration.Record(ctx, e.Duration.Seconds(), labelled)
	}

	now := time.Now()
	_, span := o.tracer.Start(ctx, name, trace.WithTimestamp(now.Add(-e.Duration)), trace.WithAttributes(attrs...), Link(e.JobTrace))
	if isFailure(e.Kind) {
		span.SetStatus(codes.Error, errorText(e))
	}
	span.End(trace.WithTimestamp(now))
}

// isFailure leaves out refusals that are the protocol at work, such as a duplicate's.
func isFailure(kind observe.Kind) bool {
	switch kind {
	case observe.StoreError, observe.Failed, observe.Halted, observe.SweepFailed, observe.Stuck, observe.JobFailed, observe.JobDead, observe.JobHung:
		return true
	default:
		return false
	}
}

// causes are named as the codes of problems are, and are in order of precedence.
var causes = []struct {
	err  error
	name string
}{
	{idem.ErrConstraint, "constraint_violated"},
	{idem.ErrStepFailed, "step_failed"},
	{idem.ErrHalted, "key_halted"},
	{idem.ErrNotMigrated, "not_migrated"},
	{idem.ErrUnavailable, "store_unavailable"},
	{idem.ErrUnreadable, "record_unreadable"},
	{idem.ErrTimeout, "timeout"},
	{idem.ErrTooLarge, "result_too_large"},
	{backend.ErrTxEnded, "transaction_ended"},
	{idem.ErrTxLost, "transaction_lost"},
	{idem.ErrMisuse, "misuse"},
	{context.DeadlineExceeded, "timeout"},
}

// errorType has few values, as OpenTelemetry asks. An error's Go type would mostly be that of a wrapper.
func errorType(e observe.Event) string {
	for _, cause := range causes {
		if errors.Is(e.Err, cause.err) {
			return cause.name
		}
	}
	return string(e.Kind)
}

// errorText is valid UTF-8, as an exporter drops a whole batch for one string that is not.
func errorText(e observe.Event) string {
	if e.Err == nil {
		return ""
	}
	return strings.ToValidUTF8(e.Err.Error(), "\uFFFD")
}

// details leaves out the scope, which an application may have made from a credential.
func details(e observe.Event) []attribute.KeyValue {
	var attrs []attribute.KeyValue
	if e.Key != "" {
		attrs = append(attrs, attribute.String("onceward.key", e.Key))
	}
	if e.JobID != "" {
		attrs = append(attrs, attribute.String("onceward.job", e.JobID), attribute.String("onceward.job_kind", e.JobKind))
	}
	if e.Status != 0 {
		attrs = append(attrs, attribute.Int("http.response.status_code", e.Status))
	}
	if e.Count != 0 {
		attrs = append(attrs, attribute.Int("onceward.count", e.Count))
	}
	return attrs
}
