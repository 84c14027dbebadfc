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
	safe, err := keepsAutocommitOff(ctx, conn)
	if err != nil {
		sqlstore.Destroy(conn) // It may still have autocommit off.
	}
	switch {
	case safe:
		return semicolons{}, nil
	case number(err) == 0:
		return nil, err
	default:
		return nil, nil //nolint:nilnil // The server's refusal is the answer.
	}
}

// keepsAutocommitOff reports whether autocommit stays off after a query that turns it off and then fails, as a claim may.
// Unless it returns an error, it leaves conn as it was.
func keepsAutocommitOff(ctx context.Context, conn *sql.Conn) (bool, error) {
	const anyTimeout = 60
	var keyless script
	failure := semicolons{}.exec(ctx, conn, keyless.begin(anyTimeout), statement{text: "SIGNAL SQLSTATE '45000'"})
	if failure != nil && number(failure) == 0 {
		return false, failure
	}
	// Only the session can tell whether the first statement ran, as a proxy may send on a part of a query.
	var began, autocommit bool
	err := conn.QueryRowContext(ctx, "SELECT @onceward IS NOT NULL, @@autocommit + 0").Scan(&began, &autocommit)
	if err != nil || !began {
		return false, err
	}
	if _, err := conn.ExecContext(ctx, keyless.end().String()); err != nil {
		return false, err
	}
	return number(failure) == signalled && !autocommit, nil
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
