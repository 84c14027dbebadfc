package wire

import (
	"bytes"
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"
)

// settle is how long a server must be quiet for a lost reply to count as complete. Cutting at its
// first byte could interrupt the rest of a pipelined flight.
const settle = 25 * time.Millisecond

// link is one client's connection and its counterpart to the server.
type link struct {
	ctx   context.Context // both sockets close when it ends
	close context.CancelFunc

	// Guarded by the proxy's lock.
	flight  *flight // still unanswered
	damaged bool    // lost something to a silence
}

// chunk is bytes on their way, or the sender's close if there are none.
type chunk struct {
	data []byte
	due  time.Time
}

func (p *Proxy) accept() {
	for {
		client, err := p.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			p.running.Go(func() { p.serve(client) })
		}
	}
}

func (p *Proxy) serve(client net.Conn) {
	defer func() { _ = client.Close() }()
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()

	p.mu.Lock()
	l := &link{ctx: ctx, close: cancel, damaged: p.silent}
	target, refusing, silent := p.target, p.refusing, p.silent
	p.links[l] = struct{}{}
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.links, l)
	}()
	if refusing {
		return
	}
	if silent {
		<-ctx.Done()
		return
	}
	server, err := new(net.Dialer).DialContext(ctx, "tcp", target)
	if err != nil {
		return
	}

	var pumps sync.WaitGroup
	up, down := make(chan chunk, 1024), make(chan chunk, 1024)
	pumps.Go(func() { p.receive(l, client, up, false) })
	pumps.Go(func() { p.receive(l, server, down, true) })
	pumps.Go(func() { l.deliver(up, server) })
	pumps.Go(func() { l.deliver(down, client) })
	<-ctx.Done()
	_ = server.Close()
	_ = client.Close()
	pumps.Wait()
}

// receive reads one direction of a link, and queues what the faults let through.
func (p *Proxy) receive(l *link, src net.Conn, queue chan<- chunk, reply bool) {
	buf := make([]byte, 64<<10)
	for {
		n, err := src.Read(buf) // a TCP read returns bytes or an error, never both
		due, pass, c := p.inspect(l, buf[:n], reply)
		if c != nil {
			for reply && err == nil {
				_ = src.SetReadDeadline(time.Now().Add(settle))
				_, err = src.Read(buf)
			}
			close(c.fired) // first, so that a client that sees the cut finds it fired
			l.close()
			return
		}
		if pass {
			select {
			case queue <- chunk{bytes.Clone(buf[:n]), due}:
			case <-l.ctx.Done():
				return
			}
		}
		if err != nil {
			return
		}
	}
}

// inspect records data, and decides whether and when it passes, or which cut it fires.
func (p *Proxy) inspect(l *link, data []byte, reply bool) (due time.Time, pass bool, fired *cut) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case l.ctx.Err() != nil:
		return due, false, nil
	case p.silent:
		l.damaged = true
		return due, false, nil
	case len(data) == 0:
	case !reply:
		f := l.flight
		if f == nil {
			f = new(flight)
		}
		grown := append(f.data, data...) //nolint:gocritic // kept only if it is not cut
		if fired = p.takeCut(grown, false); fired != nil {
			break
		}
		if l.flight == nil {
			p.flights = append(p.flights, f)
		}
		f.data, l.flight = grown, f
	case l.flight != nil:
		fired = p.takeCut(l.flight.data, true)
		l.flight = nil
		p.trips++
	}
	return time.Now().Add(p.delay), fired == nil, fired
}

func (p *Proxy) takeCut(flight []byte, afterReply bool) *cut {
	for i, c := range p.cuts {
		if c.afterReply == afterReply && c.due(flight) {
			p.cuts = slices.Delete(p.cuts, i, i+1)
			return c
		}
	}
	return nil
}

// deliver writes each chunk when it is due.
func (l *link) deliver(queue <-chan chunk, dst net.Conn) {
	var clock alarm
	defer clock.close()
	for {
		select {
		case <-l.ctx.Done():
			return
		case c := <-queue:
			// Go's timers can be a millisecond late, so they cover only the bulk of a long wait.
			if bulk := time.Until(c.due) - 2*time.Millisecond; bulk > 0 {
				select {
				case <-l.ctx.Done():
				case <-time.After(bulk):
				}
			}
			if l.ctx.Err() != nil {
				return
			}
			if rest := time.Until(c.due); rest > 0 {
				clock.sleep(rest)
			}
			if len(c.data) == 0 {
				l.close()
				return
			}
			_, _ = dst.Write(c.data) // if dst is gone, its reader finds out and passes that on
		}
	}
}
