package pgstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/onceward/onceward/internal/bound"
)

// withTypes calls f with the types that the pool's connections have registered. A connection's map is not
// safe to share, so if the session's is in use, or is another request's by now, one of the pool's serves.
func (b *binder) withTypes(session *bound.Session, f func(*pgtype.Map) error) (err error) {
	onOwn := func(conn bound.Conn) {
		c, onPgx := conn.(*pgxConn)
		if !onPgx {
			err = withBuiltInTypes(f)
			return
		}
		err = c.do(func() error { return f(c.conn.TypeMap()) })
	}
	if session != nil && session.IfIdle(onOwn) {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), bound.Patience)
	defer cancel()
	return b.borrowTypes(ctx, f)
}

const noFreeConnection = "pgstore: no connection is free to decode rows with: %w"

func (s *Store) borrowTypes(ctx context.Context, f func(*pgtype.Map) error) error {
	conn, err := s.pool.Acquire(ctx)
	if err != nil {
		return fmt.Errorf(noFreeConnection, err)
	}
	defer conn.Release()
	return f(conn.Conn().TypeMap())
}

func (s *SQLStore) borrowTypes(ctx context.Context, f func(*pgtype.Map) error) error {
	if onPgx := s.onPgx.Load(); onPgx != nil && !*onPgx {
		return withBuiltInTypes(f)
	}
	conn, err := s.pool.Conn(ctx)
	if err != nil {
		return fmt.Errorf(noFreeConnection, err)
	}
	defer conn.Close()
	return conn.Raw(func(driverConn any) error {
		c, onPgx := driverConn.(*stdlib.Conn)
		if !onPgx {
			return withBuiltInTypes(f)
		}
		return f(c.Conn().TypeMap())
	})
}

var builtInTypes = sync.Pool{New: func() any { return pgtype.NewMap() }}

// withBuiltInTypes serves a wrapped driver, which hides the types that its connections have registered.
func withBuiltInTypes(f func(*pgtype.Map) error) error {
	types, _ := builtInTypes.Get().(*pgtype.Map)
	defer builtInTypes.Put(types)
	return f(types)
}

// decode is [bound.Binder.Decode]. It has pgx fill the destinations that database/sql cannot, such as slices and maps.
func (b *binder) decode(session *bound.Session, column bound.Column, value driver.Value, dest any) (decoded bool, err error) {
	if !needsPgx(dest) {
		return false, nil
	}
	return true, b.withTypes(session, func(types *pgtype.Map) error {
		oid := oidOf(types, column.TypeName)
		format, raw, err := wireForm(types, oid, value)
		if err != nil {
			return err
		}
		return types.Scan(oid, format, raw, dest)
	})
}

// needsPgx reports whether dest points to something that database/sql has no conversion for.
func needsPgx(dest any) bool {
	pointer := reflect.ValueOf(dest)
	if pointer.Kind() != reflect.Pointer || pointer.IsNil() {
		return false // database/sql says what is wrong with it.
	}
	// A destination that may stay nil is a pointer to a pointer. One with a name could point to itself.
	t := pointer.Type()
	for t.Elem().Kind() == reflect.Pointer && t.Elem().Name() == "" {
		t = t.Elem()
	}
	switch target := t.Elem(); {
	case t.Implements(reflect.TypeFor[sql.Scanner]()):
		return false
	case t.Implements(reflect.TypeFor[pgtype.ArraySetter]()), t.Implements(reflect.TypeFor[pgtype.BytesScanner]()):
		return true
	case target.Kind() == reflect.Slice:
		return target.Elem().Kind() != reflect.Uint8
	case target.Kind() == reflect.Struct:
		return !target.ConvertibleTo(reflect.TypeFor[time.Time]())
	default:
		return target.Kind() == reflect.Array || target.Kind() == reflect.Map
	}
}

// oidOf reads a type's name as pgx's driver gives it: in capitals, or as a number if the type is not registered.
func oidOf(types *pgtype.Map, name string) uint32 {
	if t, ok := types.TypeForName(strings.ToLower(name)); ok {
		return t.OID
	}
	oid, _ := strconv.ParseUint(name, 10, 32) // pgx takes zero for a type that it does not know.
	return uint32(oid)
}

// wireForm undoes [driverValue].
func wireForm(types *pgtype.Map, oid uint32, value driver.Value) (format int16, raw []byte, err error) {
	switch v := value.(type) {
	case nil:
		return pgtype.TextFormatCode, nil, nil
	case string:
		return pgtype.TextFormatCode, []byte(v), nil
	case []byte:
		if oid == pgtype.ByteaOID {
			return pgtype.BinaryFormatCode, v, nil
		}
		return pgtype.TextFormatCode, v, nil
	default:
		raw, err = types.Encode(oid, pgtype.BinaryFormatCode, value, nil)
		return pgtype.BinaryFormatCode, raw, err
	}
}
