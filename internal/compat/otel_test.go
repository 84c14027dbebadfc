package compat_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/observe"
	"github.com/onceward/onceward/idem/observe/otelobserve"
	"github.com/onceward/onceward/janitor"
)

type telemetry struct {
	observer observe.Observer
	reader   *sdkmetric.ManualReader
	spans    *tracetest.SpanRecorder
	tracers  *sdktrace.TracerProvider
}

func newTelemetry(t *testing.T) telemetry {
	o := telemetry{reader: sdkmetric.NewManualReader(), spans: tracetest.NewSpanRecorder()}
	o.tracers = sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(o.spans))
	var err error
	o.observer, err = otelobserve.New(sdkmetric.NewMeterProvider(sdkmetric.WithReader(o.reader)), o.tracers)
	check(t, err)
	return o
}

// series returns each series of a metric, with its sum or its count of samples.
func (o telemetry) series(t *testing.T, name string) map[string]int64 {
	var collected metricdata.ResourceMetrics
	check(t, o.reader.Collect(t.Context(), &collected))
	series := map[string]int64{}
	labels := func(set attribute.Set) string {
		return strings.ReplaceAll(set.Encoded(attribute.DefaultEncoder()), "onceward.", "")
	}
	for _, m := range collected.ScopeMetrics[0].Metrics {
		if m.Name != name {
			continue
		}
		switch data := m.Data.(type) {
		case metricdata.Sum[int64]:
			for _, p := range data.DataPoints {
				series[labels(p.Attributes)] = p.Value
			}
		case metricdata.Histogram[float64]:
			for _, p := range data.DataPoints {
				series[labels(p.Attributes)] = int64(p.Count)
			}
		}
	}
	return series
}

func TestOTelLabelsDoNotGrowWithKeysOrCallers(t *testing.T) {
	t.Parallel()
	s, o := newShop(t), newTelemetry(t)
	guard := newGuard(t, s.store, idem.Config{Scope: idem.HeaderScope("Caller"), Observer: o.observer})
	app := serve(t, guard.Wrap(s.placeOrder(t, "book")))
	for _, name := range []string{"a", "b", "c"} {
		app.post(t, "/", name, "Caller", name)
		app.post(t, "/", name, "Caller", name)
		app.post(t, "/"+name, name, "Caller", name)
	}
	app.Close() // It waits for the handlers, which report after they answer.

	const want = "map[kind=executed,status_class=2xx:3 kind=mismatch,status_class=4xx:3 kind=replayed,status_class=2xx:3]"
	equal(t, "events", fmt.Sprint(o.series(t, "onceward.events")), want)
	equal(t, "durations", fmt.Sprint(o.series(t, "onceward.duration")), want)
}

func TestOTelSpansJoinTheCallersTrace(t *testing.T) {
	t.Parallel()
	s, o := newShop(t), newTelemetry(t)
	guard := newGuard(t, s.store, idem.Config{Observer: o.observer})
	ctx, parent := o.tracers.Tracer("app").Start(t.Context(), "consume")
	consume := func(last func(ctx context.Context) error) error {
		_, err := idem.Do(ctx, guard, "secret-scope", "k", 1, func(ctx context.Context, _ int) (int, error) {
			n, err := idem.Step(ctx, guard, "first", func(context.Context, pgx.Tx) (int, error) { return 1, nil })
			return n, errors.Join(err, last(ctx))
		})
		return err
	}
	misused := consume(func(ctx context.Context) error { return idem.SetTTL(ctx, 0) })
	equal(t, "the first try is a misuse", errors.Is(misused, idem.ErrMisuse), true)
	check(t, consume(func(context.Context) error { return nil }))
	parent.End()

	spans := o.spans.Ended()
	if len(spans) != 3 {
		t.Fatalf("got %d spans, want two outcomes and their parent", len(spans))
	}
	failed, executed, outer := spans[0], spans[1], spans[2]
	equal(t, "the names", failed.Name()+" "+executed.Name(), "onceward.failed onceward.executed")
	equal(t, "the failure", failed.Status(), sdktrace.Status{Code: codes.Error, Description: misused.Error()})
	failure := attribute.NewSet(failed.Attributes()...)
	equal(t, "the failure's attributes", failure.Encoded(attribute.DefaultEncoder()), "error.type=misuse,onceward.key=k")
	equal(t, "durations", fmt.Sprint(o.series(t, "onceward.duration")), "map[error.type=misuse,kind=failed:1 kind=executed:1]")
	equal(t, "the success", executed.Status().Code, codes.Unset)
	equal(t, "the parent", executed.Parent().SpanID(), outer.SpanContext().SpanID())
	attrs := attribute.NewSet(executed.Attributes()...)
	equal(t, "the attributes", attrs.Encoded(attribute.DefaultEncoder()), "onceward.key=k")
	if events := outer.Events(); len(events) != 1 || events[0].Name != "onceward.resumed" {
		t.Errorf("the parent has the events %v", events)
	}
}

func TestOTelCountsEachSweptKeyOnce(t *testing.T) {
	t.Parallel()
	s, o := newShop(t), newTelemetry(t)
	app := serve(t, newGuard(t, s.store, idem.Config{TTL: time.Millisecond}).Wrap(s.placeOrder(t, "book")))
	for _, key := range []string{"a", "b", "c"} {
		app.post(t, "/", key).want(t, http.StatusCreated, false)
	}
	j, total := newJanitor(t, s, janitor.Config{BatchSize: 1, Observer: o.observer}), 0
	eventually(t, "the keys to expire", func() bool {
		deleted, err := j.Sweep(t.Context())
		check(t, err)
		total += deleted
		return total == 3
	})
	equal(t, "swept keys", o.series(t, "onceward.swept")[""], 3)
	equal(t, "batches", o.series(t, "onceward.events")["kind=sweep_progress"], 3)
	for _, span := range o.spans.Ended() {
		equal(t, "the span", span.Name(), "onceward.sweep_finished")
	}
}

func TestOTelSpanCoversTheWorkAndHoldsValidText(t *testing.T) {
	t.Parallel()
	o := newTelemetry(t)
	o.observer(t.Context(), observe.Event{Kind: observe.JobFailed, JobID: "1", Duration: time.Hour, Err: errors.New("bad \xff byte")})
	span := o.spans.Ended()[0]
	equal(t, "the length", span.EndTime().Sub(span.StartTime()), time.Hour)
	equal(t, "the description", span.Status().Description, "bad \uFFFD byte")
}

func TestOTelEveryFailedSpanHasAnErrorType(t *testing.T) {
	t.Parallel()
	for want, event := range map[string]observe.Event{
		"job_dead":     {Kind: observe.JobDead, Err: errors.New("the mailer's own words")},
		"stuck":        {Kind: observe.Stuck},
		"timeout":      {Kind: observe.SweepFailed, Err: fmt.Errorf("list: %w", context.DeadlineExceeded)},
		"not_migrated": {Kind: observe.StoreError, Err: errors.Join(idem.ErrUnavailable, idem.ErrNotMigrated)},
		"":             {Kind: observe.InFlight, Err: idem.ErrInFlight},
	} {
		o := newTelemetry(t)
		o.observer(t.Context(), event)
		attrs := attribute.NewSet(o.spans.Ended()[0].Attributes()...)
		got, _ := attrs.Value("error.type")
		equal(t, string(event.Kind), got.AsString(), want)
	}
}

func TestOTelRefusesANilProvider(t *testing.T) {
	t.Parallel()
	_, err := otelobserve.New(nil, sdktrace.NewTracerProvider())
	equal(t, "the error names the cause", strings.Contains(fmt.Sprint(err), "a provider is nil"), true)
}
