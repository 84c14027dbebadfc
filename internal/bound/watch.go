package bound

import (
	"context"
	"errors"
	"time"
)

// Watch returns a context for a statement that the session's request sends with idem.Outside.
// Until stop is called, that ends with ErrOwnLock if the statement seems to wait for the session.
// It does not end with stop, as the rows of a statement that succeeds still need it.
func (s *Session) Watch(ctx context.Context) (watched context.Context, stop func()) {
	watched, cancel := context.WithCancelCause(ctx)
	waiting, returned := context.WithCancel(ctx)
	go func() {
		for {
			select {
			case <-waiting.Done():
				return
			case <-s.ended:
				return
			case <-time.After(Patience):
			}
			if s.blocks() && waiting.Err() == nil {
				cancel(ErrOwnLock)
				return
			}
		}
	}()
	return watched, func() {
		if returned(); errors.Is(context.Cause(watched), ErrOwnLock) {
			s.awaitCancel()
		}
	}
}

func (s *Session) blocks() (blocks bool) {
	s.IfIdle(func(conn Conn) {
		server, ok := conn.(Blocker)
		blocks = ok && server.Blocks(s.life)
	})
	return blocks
}

// awaitCancel gives the driver time to tell the server, which it does in the background.
// If the request let go of its locks first, the statement would take effect after all.
func (s *Session) awaitCancel() {
	ctx, cancel := context.WithTimeout(s.life, grace)
	defer cancel()
	for s.lock(ctx) == nil {
		server, ok := s.conn.(Blocker)
		blocks := ok && server.Blocks(s.life)
		if s.unlock(); !blocks || ctx.Err() != nil {
			return
		}
		time.Sleep(grace / 50)
	}
}

// Blame returns ErrOwnLock for the error of a statement that Watch gave up.
func Blame(watched context.Context, err error) error {
	if err != nil && errors.Is(context.Cause(watched), ErrOwnLock) {
		return ErrOwnLock
	}
	return err
}
