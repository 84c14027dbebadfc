package local

import (
	"sync"

	"github.com/onceward/onceward/idem/backend"
)

// Queue holds a process's requests for one key. One at a time leads: it talks
// to the database, and tells the others what it saw.
type Queue struct {
	Lead chan struct{}
	// Busy is closed by SetBusy, once the key has been seen in flight. Until then nobody counts as waiting.
	Busy    chan struct{}
	SetBusy func()
	// Woken tells the leader that an owner in this process has let go.
	Woken chan struct{}

	state   *State
	id      backend.ID
	members int
	news    *News
}

// News is the next row that a leader will see. Read it once Ready is closed.
type News struct {
	Ready chan struct{}
	Row   *backend.Row
	Next  *News
}

// Join adds a member to the key's queue.
func (s *State) Join(id backend.ID) (*Queue, *News) {
	s.mu.Lock()
	defer s.mu.Unlock()
	q := s.queues[id]
	if q == nil {
		q = &Queue{
			Lead: make(chan struct{}, 1), Busy: make(chan struct{}), Woken: make(chan struct{}, 1),
			state: s, id: id, news: &News{Ready: make(chan struct{})},
		}
		q.SetBusy = sync.OnceFunc(func() { close(q.Busy) })
		s.queues[id] = q
	}
	q.members++
	return q, q.news
}

// Wake tells the key's leader to look again.
func (s *State) Wake(id backend.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if q := s.queues[id]; q != nil {
		select {
		case q.Woken <- struct{}{}:
		default:
		}
	}
}

// Leave removes a member.
func (q *Queue) Leave() {
	q.state.mu.Lock()
	defer q.state.mu.Unlock()
	if q.members--; q.members == 0 && q.state.queues[q.id] == q {
		delete(q.state.queues, q.id)
	}
}

// Publish tells the members of a row. After a final one, later requests are replays, not members.
func (q *Queue) Publish(row *backend.Row, final bool) {
	q.state.mu.Lock()
	defer q.state.mu.Unlock()
	n := q.news
	n.Row, n.Next = row, &News{Ready: make(chan struct{})}
	q.news = n.Next
	close(n.Ready)
	if final && q.state.queues[q.id] == q {
		delete(q.state.queues, q.id)
	}
}
