package mysqlstore

import (
	"context"
	"database/sql"
	"errors"

	"github.com/onceward/onceward/internal/sqlstore"
)

// semicolons joins statements in one query, which needs the driver's multiStatements.
//
// A proxy may keep its own record of a session's autocommit, as ProxySQL does, and update that only after a query
// that succeeds. The query that turns autocommit off and claims a key fails if the key has a row. Such a proxy then
// turns autocommit back on, and each of the handler's statements would commit by itself.
type semicolons struct{}

var errAutocommitRestored = errors.New("autocommit came back on in the middle of a request, so the request was not run; " +
	"a proxy such as ProxySQL does that with multiStatements, which the store will stop using")

// findSemicolons returns the joiner if it works on conn and is safe there, and otherwise nil.
// It may destroy conn, so it must be the last to use it.
func findSemicolons(ctx context.Context, conn *sql.Conn) (joiner, error) {
	const anyTimeout = 60
	var keyless script
	err := semicolons{}.exec(ctx, conn, keyless.begin(anyTimeout), statement{text: "SIGNAL SQLSTATE '45000'"})
	if err == nil || number(err) == syntaxError {
		return nil, nil //nolint:nilnil // Neither statement ran.
	}

	var autocommit bool
	if number(err) == signalled {
		err = conn.QueryRowContext(ctx, "SELECT @@autocommit + 0").Scan(&autocommit)
	}
	if err == nil {
		_, err = conn.ExecContext(ctx, keyless.end().String())
	}
	if err != nil {
		sqlstore.Destroy(conn) // It may still have autocommit off.
	}
	switch {
	case err != nil && number(err) == 0:
		return nil, err
	case err != nil, autocommit:
		return nil, nil //nolint:nilnil,nilerr // Something is in the way, and statements that travel alone get past it.
	default:
		return semicolons{}, nil
	}
}

func (semicolons) exec(ctx context.Context, db sqlstore.Querier, first, second statement) error {
	_, err := db.ExecContext(ctx, string(appendBoth(make([]byte, 0, 2048), first, second)))
	return err
}

func (semicolons) afterFailure(db sqlstore.Querier) sqlstore.Querier { return autocommitFence{db} }

// autocommitFence fails a read if autocommit is on, in case the proxy was not yet there when the store looked.
type autocommitFence struct{ sqlstore.Querier }

// QueryRowContext sends a statement ahead of the query that leaves a 0 as it is, and turns a 1 into a 2, which autocommit refuses.
func (f autocommitFence) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	return f.Querier.QueryRowContext(ctx, "SET autocommit = 2 * @@autocommit;"+query, args...)
}
