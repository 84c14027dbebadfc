package pgstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/onceward/onceward/internal/bound"
)

// sqlLink is the link for a driver other than pgx's, which cannot batch.
type sqlLink struct{ tx *sql.Tx }

func (l sqlLink) exec(ctx context.Context, script string) error {
	_, err := l.tx.ExecContext(ctx, script)
	return err
}

func (l sqlLink) ask(ctx context.Context, query string, answer any) error {
	return l.tx.QueryRowContext(ctx, query).Scan(answer)
}

func (l sqlLink) send(ctx context.Context, op *bound.Op) (bool, error) {
	return false, op.Send(ctx, l.tx)
}

// pgxLink serves the bound pool, and gives a bound *sql.DB what pgx's own driver would.
type pgxLink struct{ conn *pgx.Conn }

func (l pgxLink) exec(ctx context.Context, script string) error {
	_, err := l.conn.Exec(ctx, script)
	return err
}

func (l pgxLink) ask(ctx context.Context, query string, answer any) error {
	return l.conn.QueryRow(ctx, query).Scan(answer)
}

func (l pgxLink) send(ctx context.Context, op *bound.Op) (batchable bool, err error) {
	native, _ := op.Native.(*outcome)
	switch {
	case native != nil && native.run != nil:
		return false, native.run(ctx, l.conn)
	case op.Kind == bound.Prepare:
		_, err := l.conn.Prepare(ctx, "", op.SQL)
		return false, err
	case op.Kind == bound.Exec:
		tag, err := l.conn.Exec(ctx, op.SQL, op.Args...)
		setTag(op, tag)
		return op.SQL != "", err
	case native != nil:
		rows, err := l.conn.Query(ctx, op.SQL, op.Args...)
		native.unsent = err != nil
		return op.SQL != "", native.rows.fill(rows)
	default:
		rows, err := l.conn.Query(ctx, op.SQL, append([]any{binaryFormats}, op.Args...)...)
		if err != nil {
			return false, err
		}
		batchable = op.SQL != "" && !slices.ContainsFunc(rows.FieldDescriptions(), needsText)
		return batchable, l.fill(op, rows)
	}
}

// read takes op's outcome from a batch.
func (l pgxLink) read(op *bound.Op, results pgx.BatchResults) error {
	if op.Kind == bound.Exec {
		tag, err := results.Exec()
		setTag(op, tag)
		return err
	}
	rows, _ := results.Query()
	if native, ok := op.Native.(*outcome); ok {
		return native.rows.fill(rows)
	}
	return l.fill(op, rows)
}

func setTag(op *bound.Op, tag pgconn.CommandTag) {
	if native, ok := op.Native.(*outcome); ok {
		native.rows.tag = tag
	} else {
		op.Result = driver.RowsAffected(tag.RowsAffected())
	}
}

// binaryFormats has the types that database/sql gets as Go values. The rest it gets as the server's text.
var binaryFormats = pgx.QueryResultFormatsByOID{
	pgtype.BoolOID: 1, pgtype.ByteaOID: 1, pgtype.Int2OID: 1, pgtype.Int4OID: 1, pgtype.Int8OID: 1, pgtype.Float4OID: 1, pgtype.Float8OID: 1,
	pgtype.OIDOID: 1, pgtype.XIDOID: 1, pgtype.CIDOID: 1, pgtype.DateOID: 1, pgtype.TimestampOID: 1, pgtype.TimestamptzOID: 1,
}

// needsText reports whether a batch, which chooses its own formats, could change how a column reads.
func needsText(field pgconn.FieldDescription) bool {
	switch field.DataTypeOID {
	case pgtype.TextOID, pgtype.VarcharOID, pgtype.BPCharOID, pgtype.NameOID, pgtype.JSONOID, pgtype.JSONBOID, pgtype.UUIDOID:
		return false
	}
	return binaryFormats[field.DataTypeOID] == 0
}

// fill reads rows for database/sql. An error ahead of the first row is the query's, and leaves op without rows.
func (l pgxLink) fill(op *bound.Op, rows pgx.Rows) error {
	defer rows.Close()
	if rows.Err() != nil {
		return rows.Err()
	}
	types, fields := l.conn.TypeMap(), slices.Clone(rows.FieldDescriptions())
	columns := make([]bound.Column, len(fields))
	for i, field := range fields {
		columns[i] = describe(types, field)
	}
	buffered := bound.NewRows(columns)
	for rows.Next() {
		op.Rows = buffered
		for i, raw := range rows.RawValues() {
			value, err := driverValue(types, fields[i], raw)
			if err != nil {
				return fmt.Errorf("convert field %d failed: %w", i, err)
			}
			if err := buffered.Add(value); err != nil {
				return err
			}
		}
	}
	if rows.Err() == nil {
		op.Rows = buffered
	}
	return rows.Err()
}

func decode[T any](types *pgtype.Map, field pgconn.FieldDescription, raw []byte) (value T, err error) {
	err = types.Scan(field.DataTypeOID, field.Format, raw, &value)
	return value, err
}

func valueOf(value driver.Valuer, err error) (any, error) {
	if err != nil {
		return nil, err
	}
	return value.Value()
}

func driverValue(types *pgtype.Map, field pgconn.FieldDescription, raw []byte) (any, error) {
	if raw == nil {
		return nil, nil //nolint:nilnil // It is NULL.
	}
	switch field.DataTypeOID {
	case pgtype.BoolOID:
		return decode[bool](types, field, raw)
	case pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID:
		return decode[int64](types, field, raw)
	case pgtype.Float4OID:
		value, err := decode[float32](types, field, raw)
		return float64(value), err
	case pgtype.Float8OID:
		return decode[float64](types, field, raw)
	case pgtype.ByteaOID, pgtype.JSONOID, pgtype.JSONBOID, pgtype.XMLOID:
		return decode[[]byte](types, field, raw)
	case pgtype.OIDOID, pgtype.XIDOID, pgtype.CIDOID:
		return valueOf(decode[pgtype.Uint32](types, field, raw))
	case pgtype.DateOID:
		return valueOf(decode[pgtype.Date](types, field, raw))
	case pgtype.TimestampOID:
		return valueOf(decode[pgtype.Timestamp](types, field, raw))
	case pgtype.TimestamptzOID:
		return valueOf(decode[pgtype.Timestamptz](types, field, raw))
	default:
		return decode[string](types, field, raw)
	}
}

var scanTypes = map[uint32]reflect.Type{
	pgtype.BoolOID: reflect.TypeFor[bool](), pgtype.ByteaOID: reflect.TypeFor[[]byte](),
	pgtype.Int2OID: reflect.TypeFor[int16](), pgtype.Int4OID: reflect.TypeFor[int32](), pgtype.Int8OID: reflect.TypeFor[int64](),
	pgtype.Float4OID: reflect.TypeFor[float32](), pgtype.Float8OID: reflect.TypeFor[float64](), pgtype.NumericOID: reflect.TypeFor[float64](),
	pgtype.DateOID: reflect.TypeFor[time.Time](), pgtype.TimestampOID: reflect.TypeFor[time.Time](), pgtype.TimestamptzOID: reflect.TypeFor[time.Time](),
}

func describe(types *pgtype.Map, field pgconn.FieldDescription) bound.Column {
	c := bound.Column{Name: field.Name, ScanType: scanTypes[field.DataTypeOID]}
	if c.ScanType == nil {
		c.ScanType = reflect.TypeFor[string]()
	}
	if t, ok := types.TypeForOID(field.DataTypeOID); ok {
		c.TypeName = strings.ToUpper(t.Name)
	} else {
		c.TypeName = strconv.FormatUint(uint64(field.DataTypeOID), 10)
	}
	// A type modifier is -1 if there is none. That of a string or a numeric counts a header of four bytes.
	modifier, given := int64(field.TypeModifier), field.TypeModifier >= 0
	switch oid := field.DataTypeOID; oid {
	case pgtype.TextOID, pgtype.ByteaOID, pgtype.VarcharOID, pgtype.BPCharOID, pgtype.VarbitOID:
		if c.Length, c.HasLength = math.MaxInt64, true; given && oid == pgtype.VarbitOID {
			c.Length = modifier
		} else if given {
			c.Length = modifier - 4
		}
	case pgtype.NumericOID:
		if given {
			c.Precision, c.Scale, c.HasPrecision = (modifier-4)>>16, (modifier-4)&0xffff, true
		}
	case pgtype.TimestampOID, pgtype.TimestamptzOID, pgtype.TimeOID, pgtype.TimetzOID, pgtype.IntervalOID:
		if c.Scale, c.HasPrecision = modifier&0xffff, true; c.Scale == 0xffff {
			c.Scale = 6
		}
	}
	return c
}
