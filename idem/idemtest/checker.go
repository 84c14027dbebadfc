package idemtest

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/lifecycle"
)

// checker runs the trials of one check, each on a new operation.
type checker struct {
	next        func() (*operation, error)
	effects     func() int64
	handler     http.Handler
	byCompleter bool

	// What the clean run showed.
	want       int64
	status     int
	boundaries []lifecycle.Boundary

	watchdog watchdog
	// last names the latest trial that may have left the application blocked.
	last string
}

// report stops at the first failure. Later ones mostly have the same cause, and the earliest boundary locates it.
func (c *checker) report(t testing.TB) {
	t.Helper()
	err := c.clean()
	if err == nil {
		err = c.another()
	}
	for i := 0; err == nil && i < len(c.boundaries); i++ {
		err = c.cut(i)
	}
	if err == nil {
		err = c.race()
	}
	if c.watchdog.hung.Load() {
		err = failure(remedyHung, "%s, a later request got no answer in %v", cmp.Or(c.last, "with no cut"), c.watchdog.patience)
	}
	if err != nil {
		t.Errorf("idemtest: %v", err)
		return
	}
	t.Logf("idemtest: the count rose by %d for each operation, cut at each of %d boundaries", c.want, len(c.boundaries))
}

// trial is an operation, and the count before it.
type trial struct {
	*operation
	effects func() int64
	before  int64
}

func (c *checker) begin() (trial, error) {
	o, err := c.next()
	if err != nil {
		return trial{}, err
	}
	o.watchdog = &c.watchdog
	return trial{o, c.effects, c.effects()}, nil
}

func (t trial) risen() int64 { return t.effects() - t.before }

func failure(remedy, format string, args ...any) error {
	return errors.New(fmt.Sprintf(format, args...) + ".\n" + remedy)
}

// clean learns what an operation does when nothing goes wrong.
func (c *checker) clean() error {
	t, err := c.begin()
	if err != nil {
		return err
	}
	var mu sync.Mutex
	first, _ := t.send(func(b lifecycle.Boundary) bool {
		mu.Lock()
		defer mu.Unlock()
		c.boundaries = append(c.boundaries, b)
		return false
	})
	c.want, c.status = t.risen(), first.status
	switch {
	case first.failed():
		return failure(remedyFails, "with no cut, the operation got %v", first)
	case len(t.taken()) == 0:
		return failure(remedyNoGuard, "no guard took a key for the operation, which got %v", first)
	}
	outermost := t.taken()[0]
	c.watchdog.patience = outermost.engine.Wait + outermost.engine.Timeout + 2*outermost.engine.StoreTimeout
	// Duplicates of an unfinished operation can agree on a refusal, while a charge is never settled or taken back.
	switch call, undos, err := outermost.pending(t.ctx); {
	case err != nil:
		return err
	case call != "":
		return failure(remedyCallError, "with no cut, the operation got %v, but its key is unfinished, as Call %q returned an error", first, call)
	case undos > 0:
		return failure(remedyUndos, "with no cut, the operation got %v, which does not finish its key, so its undos do not run", first)
	case c.want <= 0:
		return failure(remedyNothing, "with no cut, the operation got %v and raised the count by %d, so there is nothing to check", first, c.want)
	}
	return c.repeated(t, "with no cut", first)
}

// another keeps the cuts from being blamed for operations that differ by themselves.
func (c *checker) another() error {
	t, err := c.begin()
	if err != nil {
		return err
	}
	if got, risen := t.repeat(), t.risen(); got.failed() || got.status != c.status || risen != c.want {
		return failure(remedyAlike, "with no cut, a second operation got %v and raised the count by %d, where the first raised it by %d", got, risen, c.want)
	}
	return nil
}

// repeated checks that a duplicate of a finished operation does nothing, and gets the same answer.
func (c *checker) repeated(t trial, when string, earlier ...answer) error {
	keys, before := len(t.taken()), t.risen()
	again, risen := t.repeat(), t.risen()
	s, err := t.stored()
	switch {
	case err != nil:
		return err
	case risen != before && len(t.taken()) > keys:
		return failure(remedyNewKey, "%s, a duplicate ran under a new scope or key, and took the count's rise from %d to %d", when, before, risen)
	case risen != before:
		return failure(remedyReplay, "%s, a duplicate of the finished operation took the count's rise from %d to %d", when, before, risen)
	case s.halted, s.omitted:
		return nil
	}
	for _, a := range earlier {
		// Around a replay, outer middleware may write what it likes, such as a request's id.
		if again.failed() || again.status != a.status || again.body != a.body && !again.replayed && !s.rerun {
			return failure(remedyAnswers, "%s, the operation got %v, and its duplicate %v", when, a, again)
		}
	}
	return nil
}

// cut kills an operation at its nth boundary, and finishes it. Names cannot find
// the boundary, as those of Steps may differ from one operation to the next.
func (c *checker) cut(n int) error {
	t, err := c.begin()
	if err != nil {
		return err
	}
	var mu sync.Mutex
	var passed []lifecycle.Boundary
	got, killed := t.send(func(b lifecycle.Boundary) bool {
		mu.Lock()
		defer mu.Unlock()
		passed = append(passed, b)
		return len(passed) == n+1
	})
	if !killed {
		return failure(remedyAlike, "an operation got %v without coming to the boundary %s", got, c.boundaries[n].Name)
	}
	mu.Lock()
	at, since := passed[n], "the start of the request"
	if n > 0 {
		since = "the last boundary (" + passed[n-1].Name + ")"
	}
	mu.Unlock()
	when, atCut := "cut "+at.Name, t.risen()
	c.last = when

	finisher, err := c.takeOver(t, when)
	if err != nil {
		return err
	}
	retry, risen := t.repeat(), t.risen()
	s, err := t.stored()
	counted := fmt.Sprintf("the count rose by %d, not %d: by %d up to the cut, and by %d with %s", risen, c.want, atCut, risen-atCut, finisher)
	switch {
	case err != nil:
		return err
	case risen > c.want && at.Called:
		return failure(remedyCallKey, "%s, %s", when, counted)
	case risen > c.want:
		return failure(fmt.Sprintf(remedyRepeated, since), "%s, %s", when, counted)
	case s.halted && risen >= 0:
	case !s.omitted && (retry.failed() || retry.status != c.status):
		return failure(remedyRetry, "%s, the retry got %v, unlike a clean run; the count rose by %d of %d", when, retry, risen, c.want)
	case risen < c.want && finisher == theCompleter:
		return failure(remedyNoUser+remedyLost, "%s, %s", when, counted)
	case risen < c.want:
		return failure(remedyLost, "%s, %s", when, counted)
	}
	return c.repeated(t, when, retry)
}

const theCompleter = "the completer"

// takeOver ends the leases of an operation that was cut off, lets the completer finish it if that is asked for, and says who does.
func (c *checker) takeOver(t trial, when string) (finisher string, err error) {
	var abandoned []key
	for _, k := range t.taken() {
		if due, err := k.lapse(t.ctx, c.byCompleter); err != nil {
			return "", err
		} else if due {
			abandoned = append(abandoned, k)
		}
	}
	if len(abandoned) == 0 {
		return "the retry", nil
	}
	row, err := abandoned[0].complete(t.ctx, c.handler, &c.watchdog)
	if err != nil {
		return "", err
	}
	s, err := t.stored()
	if err == nil && row != nil && row.State != backend.Finished && !s.halted {
		err = failure(c.completerRemedy(row.LastError), "%s, the completer did not finish the operation (%q); the count rose by %d of %d", when, row.LastError, t.risen(), c.want)
	}
	return theCompleter, err
}

// completerRemedy tells a completer that was turned away from one that got its client's answer, which was not final for it.
func (c *checker) completerRemedy(lastError string) string {
	switch {
	case !strings.HasSuffix(lastError, "request got "+strconv.Itoa(c.status)):
		return remedyCompleter
	case c.status < http.StatusBadRequest:
		return remedyRedirect
	default:
		return remedyReject
	}
}

// race sends duplicates at once.
func (c *checker) race() error {
	const duplicates, when = 4, "with duplicates racing"
	t, err := c.begin()
	if err != nil {
		return err
	}
	var running sync.WaitGroup
	var answered atomic.Int32
	answers, alone := make([]answer, duplicates), make(chan struct{})
	// The request that gets the key keeps it until the others are answered, unless they wait for it.
	holdKey := sync.OnceFunc(func() {
		patience := time.Second
		if slices.ContainsFunc(t.taken(), func(k key) bool { return k.engine.Wait > 0 }) {
			patience = 50 * time.Millisecond
		}
		select {
		case <-alone:
		case <-time.After(patience):
		}
	})
	for i := range answers {
		running.Go(func() {
			answers[i], _ = t.send(func(lifecycle.Boundary) bool { holdKey(); return false })
			if answered.Add(1) == duplicates-1 {
				close(alone)
			}
		})
	}
	running.Wait()

	// A duplicate may be refused in any words. Its client would ask again.
	last := t.repeat()
	final := slices.DeleteFunc(slices.Concat(answers, []answer{last}), func(a answer) bool {
		// The guard's own 409 is not the handler's.
		return a.failed() || a.status != c.status || a.status == http.StatusConflict && !a.ran && !a.replayed
	})
	switch risen := t.risen(); {
	case len(final) == 0:
		return failure(remedyRace, "%s, none succeeded, and a last retry got %v", when, last)
	case risen != c.want:
		return failure(remedyRace, "%s, the count rose by %d, not %d", when, risen, c.want)
	}
	return c.repeated(t, when, final...)
}
