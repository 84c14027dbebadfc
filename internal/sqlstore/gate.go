// Package sqlstore is the plumbing that the stores share.
package sqlstore

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"weak"

	"github.com/onceward/onceward/idem/backend"
)

// Gate admits fewer holders than a pool has connections. The rest serve lease
// renewals, handlers that query the pool while they hold a transaction, and
// nested claims, whose callers cannot leave before them. A nil Gate admits all.
type Gate struct {
	size, holders int
	waiters       chan struct{}

	mu   sync.Mutex
	held int
	// queue has the most deeply nested claims first, and is otherwise in order of arrival.
	queue []*entrant
}

// Gated is a hold that has a place at a gate. It must be a pointer.
type Gated interface{ AdmittedBy() *Gate }

// entrant is a claim that wants a place.
type entrant struct {
	// outer lists its callers' holds at the same gate.
	outer    []Gated
	admitted chan struct{}
}

var gates sync.Map // From a weak pointer to a pool, to its *Gate.

// GateFor returns the one gate of a pool, however many stores use it. Size zero is unlimited.
func GateFor[P any](pool *P, size int) (*Gate, error) {
	switch size {
	case 0:
		return nil, nil //nolint:nilnil // A nil gate works.
	case 1:
		return nil, fmt.Errorf("the pool allows %d connection; allow at least 2, as one is kept free for leases and plain queries", size)
	}
	holders := size - max(1, size/8)
	key := weak.Make(pool)
	stored, loaded := gates.LoadOrStore(key, &Gate{size: size, holders: holders, waiters: make(chan struct{}, holders/2)})
	if !loaded {
		runtime.AddCleanup(pool, func(key weak.Pointer[P]) { gates.Delete(key) }, key)
	}
	gate, _ := stored.(*Gate)
	return gate, nil
}

// Enter waits for a holder's place, which Leave gives back. It fails at once if no holder could ever give one back.
func (g *Gate) Enter(ctx context.Context, claim backend.Claim) error {
	if g != nil {
		if err := g.enter(ctx, claim.Outer); err != nil {
			return err
		}
	}
	if claim.Admitted != nil {
		claim.Admitted()
	}
	return nil
}

func (g *Gate) enter(ctx context.Context, outer []backend.Hold) error {
	e := &entrant{}
	for _, hold := range outer {
		if h, ok := hold.(Gated); ok && h.AdmittedBy() == g {
			e.outer = append(e.outer, h)
		}
	}
	if queued, err := g.join(e); !queued {
		return err
	}
	select {
	case <-e.admitted:
		return nil
	case <-ctx.Done():
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	i := slices.Index(g.queue, e)
	if i < 0 {
		return nil // It was admitted meanwhile.
	}
	g.queue = slices.Delete(g.queue, i, i+1)
	return fmt.Errorf("all %d connections that guards may hold are in use: %w", g.limit(e), context.Cause(ctx))
}

// join takes a place if there is one, and otherwise queues e.
func (g *Gate) join(e *entrant) (queued bool, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.held < g.limit(e):
		g.held++
		return false, nil
	case len(e.outer) >= g.size:
		return false, fmt.Errorf("its callers hold all %d connections of the pool: %w", g.size, backend.ErrSelfDeadlock)
	case len(e.outer) > 0 && g.blockedWith(e) >= g.size:
		return false, fmt.Errorf("all %d connections of the pool are held by requests whose nested Do waits for another; "+
			"enlarge the pool, or nest less deeply", g.size)
	}
	i := len(g.queue)
	for i > 0 && len(g.queue[i-1].outer) < len(e.outer) {
		i--
	}
	e.admitted = make(chan struct{})
	g.queue = slices.Insert(g.queue, i, e)
	return true, nil
}

func (g *Gate) limit(e *entrant) int {
	if len(e.outer) > 0 {
		return g.size
	}
	return g.holders
}

// blockedWith counts the holds that wait for a queued claim, or for e.
func (g *Gate) blockedWith(e *entrant) int {
	blocked := map[Gated]bool{}
	for _, waiting := range append([]*entrant{e}, g.queue...) {
		for _, h := range waiting.outer {
			blocked[h] = true
		}
	}
	return len(blocked)
}

// Leave gives back a holder's place.
func (g *Gate) Leave() {
	if g == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.held--; len(g.queue) > 0 && g.held < g.limit(g.queue[0]) {
		g.held++
		close(g.queue[0].admitted)
		g.queue[0], g.queue = nil, g.queue[1:]
	}
}

// LimitWait lets duplicates block in at most half of the places, and makes the
// claims of any more only try. Call done when the wait is over.
func (g *Gate) LimitWait(claim *backend.Claim) (done func()) {
	if g != nil && claim.Waiter && claim.Wait > 0 {
		select {
		case g.waiters <- struct{}{}:
			return func() { <-g.waiters }
		default:
			claim.Wait = 0
		}
	}
	return func() {}
}
