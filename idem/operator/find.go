package operator

import (
	"context"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/record"
)

// afterRoutes is the byte after the route's separator. No key holds that or a lower one,
// so from a key up to the key and this byte there are only its own routes.
const afterRoutes = "\n"

// list returns the ids for a page of keys. Under a search for a key, the caller checks their states.
func (o *Operator) list(ctx context.Context, key string, filter backend.KeyFilter) (found []backend.ID, err error) {
	if key == "" {
		return o.store.ListKeys(ctx, filter)
	}
	search := backend.KeySearch{From: key, To: key + afterRoutes, Scope: filter.Scope, After: filter.After, Limit: filter.Limit}
	if finder, ok := o.store.(backend.KeyFinder); ok {
		return finder.FindKeys(ctx, search)
	}
	for filter.Limit = 1000; ; {
		ids, err := o.store.ListKeys(ctx, filter)
		for _, id := range ids {
			if filter.After = id; search.From <= id.Key && id.Key < search.To && len(found) < search.Limit {
				found = append(found, id)
			}
		}
		if err != nil || len(ids) < filter.Limit || len(found) == search.Limit {
			return found, err
		}
	}
}

// route returns the method and path of a saved request. The query stays out, as it may hold a credential.
func route(saved []byte) (method, path string) {
	r, err := record.DecodeRequest(context.Background(), saved)
	if err != nil {
		return "", ""
	}
	return r.Method, r.URL.EscapedPath()
}
