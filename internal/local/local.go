// Package local is what the guards of one store share in their process: queues
// of waiters, and hints at replays. It saves queries, and decides nothing.
package local

import (
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/onceward/onceward/idem/backend"
)

// Slot is embedded in a store, to hold its State. It adds nothing to the store's API.
type Slot struct{ state atomic.Pointer[State] }

func (s *Slot) localSlot() *Slot { return s }

// State belongs to one store.
type State struct {
	Jobs Jobs
	// Peeking admits one look-up of a status at a time, so that polling cannot crowd requests out of the pool.
	Peeking chan struct{}

	seed     maphash.Seed
	finished *[1 << 16]atomic.Uint64

	mu     sync.Mutex // Also guards each queue's members and news.
	queues map[backend.ID]*Queue
}

// SlotOf returns the store's Slot, or nil if it has none. A wrapper that embeds the result shares the store's state.
func SlotOf(store backend.Keys) *Slot {
	if s, ok := store.(interface{ localSlot() *Slot }); ok {
		return s.localSlot()
	}
	return nil
}

// Of returns the store's state, or a new one for a store with no Slot.
func Of(store backend.Keys) *State {
	slot := SlotOf(store)
	if slot == nil {
		slot = new(Slot)
	}
	if slot.state.Load() == nil {
		slot.state.CompareAndSwap(nil, &State{
			Peeking: make(chan struct{}, 1), seed: maphash.MakeSeed(), finished: new([1 << 16]atomic.Uint64), queues: map[backend.ID]*Queue{},
		})
	}
	return slot.state.Load()
}

// NoteFinished remembers a hash of the key, so that its replay can be one plain read.
func (s *State) NoteFinished(id backend.ID) {
	hash := maphash.Comparable(s.seed, id)
	s.finished[hash%uint64(len(s.finished))].Store(hash)
}

// Finished reports whether the key was lately seen finished. A wrong answer costs a round trip.
func (s *State) Finished(id backend.ID) bool {
	hash := maphash.Comparable(s.seed, id)
	return s.finished[hash%uint64(len(s.finished))].Load() == hash
}

// Replays counts the keys that one guard found finished only after asking for their lock.
type Replays struct{ n atomic.Int64 }

// Note counts a replay, or starts again.
func (r *Replays) Note(replayed bool) {
	if replayed {
		r.n.Add(1)
	} else {
		r.n.Store(0)
	}
}

// InARow reports whether to expect another, as in a storm of retries from another
// replica. The first new key ends the run, and pays one read for it.
func (r *Replays) InARow() bool { return r.n.Load() >= 8 }
