package storetest

import "github.com/onceward/onceward/idem/backend"

// A need skips a case, and says why, if the store or its engine lacks something that is optional.
type need func(e *env)

// needing returns the cases with a check of the need ahead of each.
func needing(check need, all cases) cases {
	checked := cases{}
	for name, run := range all {
		checked[name] = func(e *env) {
			check(e)
			run(e)
		}
	}
	return checked
}

func aQueue(e *env) {
	if _, ok := e.store.untyped.(backend.Queue); !ok {
		e.Skip("the case needs a backend.Queue, which the store is not")
	}
}

func aNetwork(e *env) {
	if e.embedded() {
		e.Skip("the case needs a server with many writers, and Database.Reroute is nil, as for an embedded database")
	}
}

func aQuery[Tx any](engine Engine[Tx]) need {
	return func(e *env) {
		if engine.QueryInt == nil {
			e.Skip("the case needs Engine.QueryInt, which is nil")
		}
	}
}
