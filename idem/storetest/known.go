package storetest

import (
	"github.com/onceward/onceward/idem/backend"
)

var knownCases = cases{
	"a known row is trusted only while its version lasts": func(e *env) {
		ctx, known := e.Context(), fullRow("k")
		e.must(e.save(0, known))
		for _, request := range []string{string(known.Request), "another", "another", ""} {
			stale, next := known, fullRow("k")
			if next.Request = nil; request != "" {
				next.Request = []byte(request)
			}
			e.must(e.store.Save(ctx, backend.Claim{ID: known.ID, Known: known}, known.Version, next))
			equal(e, "the request", string(e.row("k").Request), request)
			known = next

			hold, err := e.store.Lock(ctx, backend.Claim{ID: known.ID, Wait: patience, Known: stale})
			e.must(err)
			equal(e, "the version", backend.VersionOf(hold.Row()), known.Version)
			e.must(hold.Rollback(ctx))
		}
		claim := backend.Claim{ID: known.ID, Wait: patience, Known: known}
		e.must(e.store.Save(ctx, claim, known.Version, nil))
		e.wantErr(e.store.Save(ctx, claim, known.Version, fullRow("k")), backend.ErrConflict)
	},
}
