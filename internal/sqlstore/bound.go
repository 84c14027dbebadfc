package sqlstore

import (
	"database/sql"

	"github.com/onceward/onceward/idem/backend"
)

// Lent reports whether a handler has had the hold's transaction. It is safe from any goroutine.
func Lent(hold backend.Hold) bool {
	h, ok := hold.(*Hold)
	return ok && h.lent.Load()
}

// ConnOf returns the connection of a hold that has been lent.
func ConnOf(hold backend.Hold) *sql.Conn {
	if h, ok := hold.(*Hold); ok {
		return h.conn
	}
	return nil
}
