package local_test

import (
	"testing"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/local"
	"github.com/onceward/onceward/mysqlstore"
	"github.com/onceward/onceward/pgstore"
	"github.com/onceward/onceward/sqlitestore"
)

func TestAStoresGuardsShareHintsAndOtherStoresDoNot(t *testing.T) {
	id := backend.ID{Scope: "a", Key: "k"}
	for _, store := range []backend.Keys{pgstore.New(nil), pgstore.NewSQL(nil), mysqlstore.New(nil), sqlitestore.New(nil)} {
		if local.Of(store).Finished(id) {
			t.Errorf("%T has another store's hint", store)
		}
		if local.Of(store).NoteFinished(id); !local.Of(store).Finished(id) {
			t.Errorf("%T has lost its hint", store)
		}
	}
}
