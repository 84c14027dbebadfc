// Package wire is a loopback TCP proxy that lets tests count and break a client's traffic.
//
// It knows no protocol. A flight is all that a client sends on a connection between two replies,
// and a round trip is a flight that got its reply. So a server's greeting counts for nothing, and
// a message that has no reply, such as MySQL's COM_STMT_CLOSE, joins the flight after it.
package wire

import (
	"bytes"
	"net"
	"sync"
	"testing"
	"time"
)

// Proxy forwards connections to a target. Its counts and faults span all of its connections, and
// its methods are safe for concurrent use.
type Proxy struct {
	listener net.Listener
	running  sync.WaitGroup

	mu       sync.Mutex
	target   string
	links    map[*link]struct{}
	flights  []*flight
	trips    int
	cuts     []*cut
	delay    time.Duration
	silent   bool
	refusing bool
}

type flight struct{ data []byte }

// cut is an armed fault.
type cut struct {
	afterReply bool
	due        func(flight []byte) bool // called with the proxy locked
	fired      chan struct{}
}

// New starts a proxy for targetAddr. It closes, with all its connections, when the test ends.
func New(t testing.TB, targetAddr string) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatalf("wire: %v", err)
	}
	p := &Proxy{listener: listener, target: targetAddr, links: map[*link]struct{}{}}
	p.running.Go(p.accept)
	t.Cleanup(func() {
		p.Refuse(true)
		_ = listener.Close()
		p.CutAll()
		p.running.Wait()
	})
	return p
}

// Addr returns the host and port for clients to connect to.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// RoundTrips returns how many flights the server has answered since the last Reset.
func (p *Proxy) RoundTrips() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.trips
}

// Flights returns what clients have sent to the server since the last Reset, answered or not, in
// the order that the flights began.
func (p *Proxy) Flights() [][]byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	flights := make([][]byte, len(p.flights))
	for i, f := range p.flights {
		flights[i] = bytes.Clone(f.data)
	}
	return flights
}

// Count returns how many of the Flights satisfy match.
func (p *Proxy) Count(match func(flight []byte) bool) int {
	n := 0
	for _, f := range p.Flights() {
		if match(f) {
			n++
		}
	}
	return n
}

// Contains matches flights that hold text in any case. Mind that a prepared statement's text is
// sent only once, and that "commit" is also in "autocommit" and "read committed".
func Contains(text string) func(flight []byte) bool {
	lower := bytes.ToLower([]byte(text))
	return func(flight []byte) bool { return bytes.Contains(bytes.ToLower(flight), lower) }
}

// Reset forgets the round trips and flights so far, and disarms cuts that have not fired.
func (p *Proxy) Reset() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.trips, p.flights, p.cuts = 0, nil, nil
	for l := range p.links {
		l.flight = nil
	}
}

// CutBefore cuts the connection that carries the nth round trip from now, counting from 1, before
// the server sees it. Like every cut it fires once, and then closes the returned channel.
func (p *Proxy) CutBefore(n int) <-chan struct{} { return p.arm(false, p.nth(n)) }

// CutAfter lets the server answer the nth round trip from now, loses the reply, and cuts that
// connection.
func (p *Proxy) CutAfter(n int) <-chan struct{} { return p.arm(true, p.nth(n)) }

// CutBeforeMatch is CutBefore for the first flight that satisfies match. Match sees the flight so
// far whenever it grows, and must neither keep it nor call the proxy.
func (p *Proxy) CutBeforeMatch(match func(flight []byte) bool) <-chan struct{} {
	return p.arm(false, match)
}

// CutAfterMatch is CutAfter for the first flight that satisfies match. Match sees each flight when
// its reply arrives, and must neither keep it nor call the proxy.
func (p *Proxy) CutAfterMatch(match func(flight []byte) bool) <-chan struct{} {
	return p.arm(true, match)
}

func (p *Proxy) nth(n int) func([]byte) bool {
	earlier := p.RoundTrips() + n - 1
	return func([]byte) bool { return p.trips >= earlier }
}

func (p *Proxy) arm(afterReply bool, due func([]byte) bool) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := &cut{afterReply: afterReply, due: due, fired: make(chan struct{})}
	p.cuts = append(p.cuts, c)
	return c.fired
}

// CutAll closes both ends of every open connection.
func (p *Proxy) CutAll() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		l.close()
	}
}

// Silence acts as a dead network: traffic is swallowed both ways, sockets stay open, and neither
// end learns that the other has closed. New connections are accepted and hear nothing.
func (p *Proxy) Silence() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.silent = true
}

// Resume ends a Silence. Connections that lost bytes or a close to it are cut, since TCP never
// delivers a stream with a gap. The others carry on.
func (p *Proxy) Resume() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.silent = false
	for l := range p.links {
		if l.damaged {
			l.close()
		}
	}
}

// Refuse sets whether new connections are closed as soon as they arrive. Open ones carry on.
func (p *Proxy) Refuse(refuse bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.refusing = refuse
}

// Retarget sends new connections to addr. Open ones carry on.
func (p *Proxy) Retarget(addr string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = addr
}

// Delay holds traffic for d in each direction, so a round trip takes 2d longer. Bytes wait side by
// side, as on a long cable, so throughput does not suffer.
func (p *Proxy) Delay(d time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.delay = d
}
