package pgstore

import (
	"context"
	"errors"

	gen "github.com/onceward/onceward/sqlcgen/postgres"
)

var errOtherTable = errors.New("the handler changed search_path to lead to another idempotency_keys, where no retry would find the key; use WithSchema")

// searchPath is how a transaction found the tables before its handler ran. The role counts, as a path may hold "$user".
type searchPath struct {
	path, role string
	// keysTable is the OID of the table whose key is locked, or zero without a key.
	keysTable int64
}

// show fills in the path of a transaction that locks no key. Unlike a query, SHOW takes no snapshot.
func (p *searchPath) show(ctx context.Context, db gen.DBTX) error {
	if err := db.QueryRow(ctx, "SHOW search_path").Scan(&p.path); err != nil {
		return err
	}
	return db.QueryRow(ctx, "SHOW role").Scan(&p.role)
}

// requireTable fails the transaction if the row would go to another table than it was read from.
// Writing to the right one would not do: a commit also keeps a plain SET, for the connection's next request.
func requireTable(ctx context.Context, q *gen.Queries, table int64) error {
	if table == 0 {
		return nil
	}
	err := q.RequireTable(ctx, table)
	if code(err) == fenceRaised {
		return errOtherTable
	}
	return err
}
