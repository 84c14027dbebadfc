package pgstore

import (
	"context"
	"hash/maphash"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/onceward/onceward/internal/bound"
)

// known is the set of statements that can share a round trip with their savepoint on one connection. A nil one is empty.
//
// pgx parses and encodes all of a batch before it runs any. A parse error would come ahead of the savepoint, and
// an argument that cannot be encoded closes the connection; either would cost the guard's transaction. So
// a statement travels in a batch only if it has lately succeeded here, and its arguments encode.
type known struct {
	conn *pgx.Conn
	// describes says that the connection's mode asks the server for the types of arguments.
	describes bool
	// statements has those types, if it does.
	statements map[uint64]*pgconn.StatementDescription
	encoder    pgx.ExtendedQueryBuilder
}

// maxKnown is somewhat fewer than pgx keeps prepared.
const maxKnown = 400

var knownSeed = maphash.MakeSeed()

func knownOn(conn *pgx.Conn) *known {
	const key = "onceward.known"
	k, ok := conn.PgConn().CustomData()[key].(*known)
	if !ok {
		mode := conn.Config().DefaultQueryExecMode
		k = &known{
			conn: conn, statements: map[uint64]*pgconn.StatementDescription{},
			describes: mode != pgx.QueryExecModeExec && mode != pgx.QueryExecModeSimpleProtocol,
		}
		conn.PgConn().CustomData()[key] = k
	}
	return k
}

func knownAs(op *bound.Op) uint64 {
	id := maphash.String(knownSeed, op.SQL) + uint64(op.Kind) //nolint:gosec // A kind is small.
	if op.Native != nil {
		id = ^id
	}
	return id
}

// hasOptions reports whether op's arguments begin with one of pgx's options.
func hasOptions(op *bound.Op) bool {
	if len(op.Args) == 0 {
		return false
	}
	switch op.Args[0].(type) {
	case pgx.QueryExecMode, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID, pgx.QueryRewriter:
		return true
	}
	return false
}

func (k *known) fits(op *bound.Op) bool {
	if k == nil || hasOptions(op) {
		return false
	}
	types, found := k.statements[knownAs(op)]
	return found && (types == nil || k.encoder.Build(k.conn.TypeMap(), types, op.Args) == nil)
}

func (k *known) forget(op *bound.Op) {
	if k != nil {
		delete(k.statements, knownAs(op))
	}
}

// add notes that op has just succeeded.
func (k *known) add(ctx context.Context, op *bound.Op) error {
	// A statement with no space in it is the name of a prepared one.
	if _, found := k.statements[knownAs(op)]; found || hasOptions(op) || !strings.ContainsAny(op.SQL, " \n") {
		return nil
	}
	if len(k.statements) >= maxKnown {
		clear(k.statements)
	}
	var types *pgconn.StatementDescription
	if k.describes {
		types = &pgconn.StatementDescription{}
	}
	if k.describes && len(op.Args) > 0 {
		described, err := k.conn.PgConn().Prepare(ctx, "", op.SQL, nil)
		if err != nil {
			return err
		}
		types.ParamOIDs = described.ParamOIDs
	}
	k.statements[knownAs(op)] = types
	return nil
}
