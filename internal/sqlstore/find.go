package sqlstore

import "github.com/onceward/onceward/idem/backend"

// FindKeys is [backend.KeyFinder] from two queries: for the scopes after one that have a
// matching key, and for the matching keys of a scope after one.
func FindKeys[R ~idRow](search backend.KeySearch,
	scopesAfter func(scope string, limit int) ([]string, error), keysAfter func(id backend.ID, limit int) ([]R, error),
) (ids []backend.ID, err error) {
	add := func(scope string) error {
		start := backend.ID{Scope: scope}
		if scope == search.After.Scope {
			start = search.After
		}
		rows, err := keysAfter(start, search.Limit-len(ids))
		ids = append(ids, IDs(rows)...)
		return err
	}
	if search.Scope != "" {
		if search.Scope >= search.After.Scope {
			err = add(search.Scope)
		}
		return ids, err
	}
	// A scope's keys may be deleted between the two queries, so only a short list of scopes is the end.
	for scopes, more := []string{search.After.Scope}, true; ; {
		for _, scope := range scopes {
			if err := add(scope); err != nil || len(ids) == search.Limit {
				return ids, err
			}
		}
		if !more {
			return ids, nil
		}
		if scopes, err = scopesAfter(scopes[len(scopes)-1], search.Limit); err != nil {
			return nil, err
		}
		more = len(scopes) == search.Limit
	}
}
