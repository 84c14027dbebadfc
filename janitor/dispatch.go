package janitor

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/idem/observe"
)

const (
	// A janitor claims ahead what it expects to begin in this time, within these bounds.
	aheadTime  = 100 * time.Millisecond
	aheadJobs  = 1000
	aheadBytes = 4 << 20
	// maxWait is how long a claimed job waits for a place before it is given back.
	maxWait = time.Second
	// hungAfter is how long Deliver gets to return once DeliverTimeout has passed.
	hungAfter = 500 * time.Millisecond
	// leaseMargin covers those two, the ticks that notice them, and a write.
	leaseMargin = 3 * time.Second
	tick        = 250 * time.Millisecond
)

var errHung = errors.New("Config.Deliver has not returned although its context has ended; " +
	"the job keeps one of this janitor's places, and is not tried again until the call returns or the janitor stops")

// dispatcher moves jobs from claims, through deliveries, to settlements. All three run in
// goroutines of their own, with at most one claim and one settlement under way, so the
// batches grow with the load. Its fields belong to the goroutine of run.
type dispatcher struct {
	queue  *jobQueue
	config *Config

	waiting      []waitingJob
	waitingBytes int64
	running      map[string]*delivery
	outcomes     []outcome
	// pace is the recent time of a delivery, or zero if that is unknown.
	pace time.Duration

	// due says that a claim may find jobs, and starved that the last one got fewer ahead than it asked for.
	due, starved       bool
	claiming, settling bool

	claims   chan claimed
	finished chan outcome
	// settled says whether a settlement made a job due.
	settled chan bool
}

type waitingJob struct {
	backend.Job
	since time.Time
}

type delivery struct {
	job   backend.Job
	began time.Time
	// renewed is when its claim was last extended, which happens once it has hung.
	renewed time.Time
}

// dispatch delivers jobs until ctx ends, and then lets those that have begun finish.
func (j *Janitor) dispatch(ctx context.Context) {
	d := dispatcher{
		queue: &jobQueue{Janitor: j}, config: &j.config, running: map[string]*delivery{}, due: true,
		claims: make(chan claimed, 1), finished: make(chan outcome, j.config.Concurrency), settled: make(chan bool, 1),
	}
	staged, stop := j.guards.Listen()
	defer stop()
	work, cancel := j.draining(ctx)
	defer cancel()
	d.run(ctx, work, staged)
}

func (d *dispatcher) run(ctx, work context.Context, staged <-chan struct{}) {
	poll, ticker, stopping := time.NewTimer(jitter(d.config.PollInterval)), time.NewTicker(tick), ctx.Done()
	defer poll.Stop()
	defer ticker.Stop()
	for {
		if ctx.Err() != nil || len(d.waiting) > 0 && time.Since(d.waiting[0].since) > maxWait {
			d.giveBack()
		}
		d.start(work)
		d.settle(work)
		if ctx.Err() == nil {
			d.claim(work)
		} else if stopping = nil; d.drained(work) {
			return
		}

		var ticks <-chan time.Time
		if len(d.running) > 0 {
			ticks = ticker.C
		}
		select {
		case c := <-d.claims:
			d.receive(c)
			poll.Reset(jitter(d.config.PollInterval))
		case o := <-d.finished:
			d.finish(o)
		case madeDue := <-d.settled:
			d.settling, d.due = false, d.due || madeDue
		case <-staged:
			d.due = true
		case <-poll.C:
			d.due = true
		case <-ticks:
			d.watch(work)
		case <-stopping:
		}
	}
}

// drained reports whether nothing is left to wait for. A hung delivery gets only Config.Drain.
func (d *dispatcher) drained(work context.Context) bool {
	for _, r := range d.running {
		if r.renewed.IsZero() || work.Err() == nil {
			return false
		}
	}
	return !d.claiming && !d.settling
}

// lease hides a job from other janitors for as long as its wait and its delivery may take.
func (d *dispatcher) lease() time.Duration {
	return d.config.DeliverTimeout + d.config.backoff(1) + leaseMargin
}

func (d *dispatcher) claim(ctx context.Context) {
	var ahead int
	if d.pace > 0 {
		ahead = int(min(time.Duration(d.config.Concurrency)*aheadTime/d.pace, aheadJobs))
	}
	claim := backend.JobClaim{
		Places: d.config.Concurrency - len(d.running), Ahead: max(ahead-len(d.waiting), 0), AheadBytes: aheadBytes - d.waitingBytes,
		// A crash costs an attempt to all that was claimed, so a job's later ones are claimed only to begin at once.
		AheadAttempts: d.config.MaxAttempts / 2,
	}
	switch {
	case d.claiming, !d.due:
	case claim.Places == 0 && (d.starved || claim.Ahead <= ahead/2):
	case len(d.outcomes) > d.config.Concurrency+ahead: // Settlements lag, and a crash would repeat all of these.
	default:
		d.claiming, d.due, claim.Lease = true, false, d.lease()
		go func() { d.claims <- d.queue.claim(ctx, claim) }()
	}
}

func (d *dispatcher) receive(c claimed) {
	d.claiming, d.due, d.starved = false, d.due || c.more, !c.full
	now := time.Now()
	for _, job := range c.jobs {
		d.waiting = append(d.waiting, waitingJob{job, now})
		d.waitingBytes += int64(len(job.Payload))
	}
}

// giveBack returns the jobs that have not begun. Deliveries are slower than they were, so their pace is forgotten.
func (d *dispatcher) giveBack() {
	for _, job := range d.waiting {
		d.outcomes = append(d.outcomes, givenBack(job.Job))
	}
	d.waiting, d.waitingBytes, d.pace = nil, 0, 0
}

func (d *dispatcher) start(ctx context.Context) {
	for len(d.waiting) > 0 && len(d.running) < d.config.Concurrency {
		job, began := d.waiting[0].Job, time.Now()
		d.waiting[0] = waitingJob{}
		d.waiting, d.waitingBytes = d.waiting[1:], d.waitingBytes-int64(len(job.Payload))
		if r := d.running[job.ID]; r != nil { // Its lease ran out, so the new claim is the running delivery's.
			r.job.Attempts = job.Attempts
			continue
		}
		d.running[job.ID] = &delivery{job: job, began: began}
		go func() {
			o := resting(job, job.Attempts, d.config.backoff(job.Attempts)) // This stays if Deliver ends its goroutine.
			defer func() { d.finished <- o }()
			o = d.queue.attempt(ctx, job)
		}()
	}
}

func (d *dispatcher) finish(o outcome) {
	r := d.running[o.Job.ID]
	delete(d.running, o.Job.ID)
	if !r.renewed.IsZero() {
		d.outcomes = slices.DeleteFunc(d.outcomes, func(renewal outcome) bool { return renewal.Job.ID == o.Job.ID })
	}
	o.began, o.Claimed = r.began, r.job.Attempts
	d.outcomes = append(d.outcomes, o)
	if took := max(time.Since(r.began), time.Microsecond); d.pace == 0 {
		d.pace = took
	} else {
		d.pace += (took - d.pace) / 8
	}
}

// watch reports deliveries that have hung, and keeps their claims, as each retry would take another place.
func (d *dispatcher) watch(ctx context.Context) {
	for _, r := range d.running {
		if time.Since(r.began) < d.config.DeliverTimeout+hungAfter || time.Since(r.renewed) < d.lease()/4 {
			continue
		}
		if r.renewed.IsZero() {
			d.queue.events.Emit(ctx, jobEvent(observe.JobHung, &r.job, r.began, errHung))
		}
		r.renewed = time.Now()
		d.outcomes = append(d.outcomes, resting(r.job, r.job.Attempts, d.lease()).because("", errHung))
	}
}

func (d *dispatcher) settle(ctx context.Context) {
	if d.settling || len(d.outcomes) == 0 {
		return
	}
	outcomes := d.outcomes
	d.outcomes, d.settling = nil, true
	go func() {
		d.queue.settle(ctx, outcomes)
		d.settled <- slices.ContainsFunc(outcomes, func(o outcome) bool {
			return o.delivered && o.Job.Next != "" || o.Job.NextAttempt == time.Microsecond
		})
	}()
}
