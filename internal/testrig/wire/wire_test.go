package wire_test

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/onceward/onceward/internal/testrig/wire"
)

const patience = 30 * time.Second

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// listen starts a server that greets, and then echoes every line but "quiet". It reports each line
// that it reads, and "EOF".
func listen(t *testing.T) (addr string, seen <-chan string) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	lines := make(chan string, 4096)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() {
				_, _ = io.WriteString(conn, "hello\n")
				for in := bufio.NewScanner(conn); in.Scan(); {
					if lines <- in.Text(); in.Text() != "quiet" {
						_, _ = io.WriteString(conn, in.Text()+"\n")
					}
				}
				_ = conn.Close()
				lines <- "EOF"
			})
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		running.Wait()
	})
	return listener.Addr().String(), lines
}

type client struct {
	net.Conn
	t  *testing.T
	in *bufio.Reader
}

func dial(t *testing.T, p *wire.Proxy) *client {
	t.Helper()
	conn, err := net.Dial("tcp", p.Addr())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return &client{conn, t, bufio.NewReader(conn)}
}

func setup(t *testing.T) (*wire.Proxy, *client, <-chan string) {
	t.Helper()
	addr, seen := listen(t)
	p := wire.New(t, addr)
	return p, dial(t, p).hear("hello"), seen
}

func (c *client) say(line string) *client {
	_, _ = io.WriteString(c, line+"\n") // a failure shows in what is heard
	return c
}

// hear expects a line, "closed" or "nothing".
func (c *client) hear(want string) *client {
	c.t.Helper()
	wait := patience
	if want == "nothing" {
		wait = 100 * time.Millisecond
	}
	_ = c.SetReadDeadline(time.Now().Add(wait))
	got, err := c.in.ReadString('\n')
	if errors.Is(err, os.ErrDeadlineExceeded) {
		got = "nothing"
	} else if err != nil {
		got = "closed"
	}
	if got = strings.TrimSpace(got); got != want {
		c.t.Fatalf("heard %s, want %s", got, want)
	}
	return c
}

func expectSeen(t *testing.T, seen <-chan string, lines ...string) {
	t.Helper()
	for _, want := range lines {
		if got := <-seen; got != want {
			t.Fatalf("the server saw %s, want %s", got, want)
		}
	}
}

func TestOnlyAnsweredFlightsAreRoundTrips(t *testing.T) {
	p, c, seen := setup(t)
	c.say("begin").hear("begin").say("quiet")
	expectSeen(t, seen, "begin", "quiet")
	if n := p.RoundTrips(); n != 1 {
		t.Errorf("%d round trips, want 1", n)
	}
	c.say("COMMIT").hear("COMMIT")
	want := [][]byte{[]byte("begin\n"), []byte("quiet\nCOMMIT\n")}
	if got := p.Flights(); !slices.EqualFunc(got, want, bytes.Equal) || p.RoundTrips() != 2 {
		t.Errorf("%d round trips in %q, want 2 in %q", p.RoundTrips(), got, want)
	}
	if n := p.Count(wire.Contains("commit")); n != 1 {
		t.Errorf("%d commits, want 1", n)
	}
}

func TestResetForgetsAndDisarms(t *testing.T) {
	p, c, _ := setup(t)
	c.say("a").hear("a")
	p.CutBefore(1)
	p.Reset()
	c.say("b").hear("b")
	if p.RoundTrips() != 1 || len(p.Flights()) != 1 {
		t.Errorf("%d round trips in %q, want 1", p.RoundTrips(), p.Flights())
	}
}

func TestCutFiresOnceOnTheChosenSideOfTheServer(t *testing.T) {
	for name, tc := range map[string]struct {
		arm  func(*wire.Proxy) <-chan struct{}
		seen []string
	}{
		"before":       {func(p *wire.Proxy) <-chan struct{} { return p.CutBefore(2) }, []string{"EOF"}},
		"after":        {func(p *wire.Proxy) <-chan struct{} { return p.CutAfter(2) }, []string{"c", "EOF"}},
		"before match": {func(p *wire.Proxy) <-chan struct{} { return p.CutBeforeMatch(wire.Contains("c")) }, []string{"EOF"}},
		"after match":  {func(p *wire.Proxy) <-chan struct{} { return p.CutAfterMatch(wire.Contains("c")) }, []string{"c", "EOF"}},
	} {
		t.Run(name, func(t *testing.T) {
			p, c, seen := setup(t)
			c.say("a").hear("a")
			fired := tc.arm(p)
			c.say("quiet").say("b").hear("b").say("c").hear("closed")
			<-fired
			expectSeen(t, seen, append([]string{"a", "quiet", "b"}, tc.seen...)...)
			dial(t, p).hear("hello").say("c").hear("c")
		})
	}
}

func TestSilenceHidesTrafficAndClosesUntilResumed(t *testing.T) {
	p, idle, seen := setup(t)
	talker, leaver := dial(t, p).hear("hello"), dial(t, p).hear("hello")
	p.Silence()
	_ = leaver.Close()
	talker.say("a").hear("nothing")
	late := dial(t, p).hear("nothing")
	if len(seen) > 0 {
		t.Fatalf("the server saw %s", <-seen)
	}
	p.Resume()
	expectSeen(t, seen, "EOF", "EOF")
	talker.hear("closed")
	late.hear("closed")
	idle.say("b").hear("b")
}

func TestCloseFollowsDelayedBytes(t *testing.T) {
	p, c, seen := setup(t)
	p.Delay(10 * time.Millisecond)
	_ = c.say("a").Close()
	expectSeen(t, seen, "a", "EOF")
}

func TestRefuseAndRetargetSpareOpenConnectionsButCutAllDoesNot(t *testing.T) {
	other, seenByOther := listen(t)
	p, first, seen := setup(t)
	p.Refuse(true)
	dial(t, p).hear("closed")
	p.Refuse(false)
	p.Retarget(other)
	second := dial(t, p).hear("hello").say("b").hear("b")
	first.say("a").hear("a")
	p.CutAll()
	first.hear("closed")
	second.hear("closed")
	expectSeen(t, seen, "a", "EOF")
	expectSeen(t, seenByOther, "b", "EOF")
}

func TestDelayHoldsBothDirections(t *testing.T) {
	p, c, _ := setup(t)
	// One is below the precision of Go's timers, and one is above.
	for _, delay := range []time.Duration{500 * time.Microsecond, 5 * time.Millisecond} {
		p.Delay(delay)
		for range 20 {
			start := time.Now()
			c.say("a").hear("a")
			if took := time.Since(start); took < 2*delay {
				t.Fatalf("a round trip took %v with %v each way", took, delay)
			}
		}
	}
}

func TestDelayedBytesWaitSideBySide(t *testing.T) {
	p, c, _ := setup(t)
	p.Delay(500 * time.Millisecond)
	// This is at least 128 reads each way: delayed one after another, they would outlast the deadline.
	const lines = 256
	line := strings.Repeat("x", 32<<10)
	for range lines {
		c.say(line)
	}
	_ = c.SetReadDeadline(time.Now().Add(patience))
	if _, err := c.in.Discard(lines * (len(line) + 1)); err != nil {
		t.Fatal(err)
	}
}
