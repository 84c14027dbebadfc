package mysqlstore

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"sync"

	"github.com/onceward/onceward/internal/sqlstore"
)

// statement is one of our own, with arguments that can all be inlined.
type statement struct {
	text string
	args []any
}

func (s statement) appendTo(out []byte) []byte {
	out, _ = appendExpanded(out, s.text, s.args)
	return out
}

func (s statement) String() string { return string(s.appendTo(make([]byte, 0, 256))) }

// A joiner runs two statements in one round trip.
type joiner interface {
	// exec stops at the first error.
	exec(ctx context.Context, db sqlstore.Querier, first, second statement) error
	// afterFailure returns what the next read must be sent through, if the first statement ran and the second failed.
	afterFailure(db sqlstore.Querier) sqlstore.Querier
}

func appendBoth(out []byte, first, second statement) []byte {
	return second.appendTo(append(first.appendTo(out), ';'))
}

// compound joins statements in MariaDB's compound statement. Parsing one costs about as much CPU as the
// round trip that it saves, so a connection prepares it, under a name that says what is in it.
type compound struct{}

// findCompound returns the joiner if it works on conn, and otherwise nil. It asks the server, as
// a proxy, a driver or an sql_mode may be in the way.
func findCompound(ctx context.Context, conn *sql.Conn) (joiner, error) {
	probe := statement{"EXECUTE IMMEDIATE ? USING " + currentDatabase + ", 1", []any{beginPreparing + checkDatabase + "SELECT ?;END"}}
	err := conn.QueryRowContext(ctx, probe.String()).Scan(new(int))
	if err == nil {
		return compound{}, nil
	}
	if number(err) != 0 {
		return nil, nil //nolint:nilnil // The server's refusal is the answer.
	}
	return nil, sqlstore.IgnoreNoRows(err)
}

// afterFailure has nothing to add: a block that fails tells a proxy nothing of its first statement, so the proxy undoes nothing.
func (compound) afterFailure(db sqlstore.Querier) sqlstore.Querier { return db }

func (compound) exec(ctx context.Context, db sqlstore.Querier, first, second statement) error {
	b := blockOf(first.text, second.text)
	out := append(make([]byte, 0, 2048), b.execute...)
	for _, args := range [][]any{first.args, second.args} {
		for _, arg := range args {
			out, _ = appendLiteral(append(out, ','), arg)
		}
	}
	if _, err := db.ExecContext(ctx, string(out)); number(err) != notPrepared {
		return err
	}
	_, err := db.ExecContext(ctx, string(appendBoth(append(out[:0], b.prepare...), first, second))+";END")
	return err
}

// block is the text around a pair of statements.
type block struct {
	// execute runs the prepared block, and lacks only the statements' arguments.
	execute string
	// prepare starts a block that prepares it, and lacks the statements and END.
	prepare string
}

const (
	// currentDatabase is no CAST to BINARY, which MariaDB 10.11 garbles as an argument of EXECUTE.
	currentDatabase = "HEX(DATABASE())"
	// checkDatabase makes a block count as not prepared after a USE. It would run in the database
	// that it was prepared in, and succeed, and the connection would go back to the pool in another.
	checkDatabase = "IF NOT (" + currentDatabase + " <=> ?) THEN SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1243; END IF;"
	// beginPreparing lets the statements run even if the server is at max_prepared_stmt_count.
	beginPreparing = "BEGIN NOT ATOMIC DECLARE CONTINUE HANDLER FOR 1461 BEGIN END;"
)

var blocks sync.Map // From the texts of two statements, which are constants, to their *block.

func blockOf(first, second string) *block {
	found, _ := blocks.Load([2]string{first, second})
	if b, ok := found.(*block); ok {
		return b
	}
	text := "BEGIN NOT ATOMIC " + checkDatabase + first + ";" + second + ";END"
	sum := sha256.Sum256([]byte(text))
	name := "onceward_" + hex.EncodeToString(sum[:8])
	b := &block{
		execute: "EXECUTE " + name + " USING " + currentDatabase,
		prepare: statement{beginPreparing + "PREPARE " + name + " FROM ?;", []any{text}}.String(),
	}
	blocks.Store([2]string{first, second}, b)
	return b
}
