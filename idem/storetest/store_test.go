package storetest

import (
	"database/sql"
	"testing"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/local"
	"github.com/onceward/onceward/sqlitestore"
)

func TestTheSuitesWrappersShareWhatTheStoreShares(t *testing.T) {
	inner := sqlitestore.New(nil) // A constructor does not touch the database.
	s := wrap(Engine[*sql.Tx]{}, inner)
	for name, wrapper := range map[string]backend.Keys{
		"store": s, "looking": looking{store: s}, "blocking": blocking{store: s}, "hooked": hooked{store: s},
		"lockCounter": &lockCounter{store: s}, "onePass": &onePass{store: s},
	} {
		if local.Of(wrapper) != local.Of(inner) {
			t.Errorf("%s hides the store's state", name)
		}
	}
}

func TestTheSuitesWrapperSharesNothingForAStoreThatDoesNot(t *testing.T) {
	s := wrap(Engine[*sql.Tx]{}, struct{ Store[*sql.Tx] }{sqlitestore.New(nil)})
	first, second := local.Of(s), local.Of(s)
	if first == second {
		t.Error("two guards would share a state, which they do not in production")
	}
}
