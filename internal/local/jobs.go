package local

import (
	"slices"
	"sync"

	"github.com/onceward/onceward/idem/keyring"
)

// Jobs is what a store's guards tell its janitors.
type Jobs struct {
	mu        sync.Mutex
	listeners []chan struct{}
	rings     []*keyring.Ring
}

// Listen returns a channel that has a value when jobs were committed since it was last read.
func (j *Jobs) Listen() (staged <-chan struct{}, stop func()) {
	c := make(chan struct{}, 1)
	j.mu.Lock()
	defer j.mu.Unlock()
	j.listeners = append(j.listeners, c)
	return c, func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.listeners = slices.DeleteFunc(j.listeners, func(other chan struct{}) bool { return other == c })
	}
}

// Committed wakes the listeners.
func (j *Jobs) Committed() {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, c := range j.listeners {
		select {
		case c <- struct{}{}:
		default:
		}
	}
}

// maxRings bounds what a program that makes a ring for each guard can leave here.
const maxRings = 64

// AddRing offers a guard's keyring to janitors, which may have been given none.
func (j *Jobs) AddRing(ring *keyring.Ring) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if ring != nil && !slices.Contains(j.rings, ring) {
		j.rings = append([]*keyring.Ring{ring}, j.rings[:min(len(j.rings), maxRings-1)]...)
	}
}

// Rings returns the guards' keyrings, newest first. The caller must not change the slice.
func (j *Jobs) Rings() []*keyring.Ring {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.rings
}
