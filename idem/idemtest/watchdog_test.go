package idemtest_test

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/idemtest"
)

func TestALockThatACutLeavesHeldFailsTheCheck(t *testing.T) {
	t.Parallel()
	for finisher, options := range map[string][]idemtest.Option{"client": nil, "completer": {idemtest.ByCompleter()}} {
		t.Run(finisher, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s, v := newShop(open(t, engines["sqlite"](t)), idem.Config{}), &verdict{TB: t}
				lock := make(chan struct{}, 1)
				idemtest.Check(v, s.serve(func(ctx context.Context) error {
					must(s.step(ctx, "a"))
					lock <- struct{}{}
					_, err := s.step(ctx, "b")
					<-lock
					return err
				}), newRequest, s.effects, options...)
				expectWords(t, v.failure, `cut before the commit of Step "b"`, "no answer", "with defer")
				<-lock
			})
		})
	}
}
