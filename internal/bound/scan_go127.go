//go:build go1.27

package bound

import (
	"database/sql"
	"database/sql/driver"
)

// From Go 1.27 a driver may fill a destination by itself, as pgx's does a []string. These methods keep that working.
var (
	_ driver.RowsColumnScanner = (*Rows)(nil)
	_ driver.RowsColumnScanner = (*streamed)(nil)
)

// ScanColumn implements [driver.RowsColumnScanner].
func (r *Rows) ScanColumn(scan driver.ScanContext, index int, dest any) error {
	if r.session != nil && r.session.binder.Decode != nil {
		decoded, err := r.session.binder.Decode(r.session, r.columns[index], r.row[index], dest)
		if decoded {
			return err
		}
	}
	return sql.ConvertAssign(scan, dest, r.row[index])
}

// ScanColumn scans the real row once for each column, as database/sql has no way to scan only one.
func (s *streamed) ScanColumn(scan driver.ScanContext, index int, dest any) error {
	targets := make([]any, len(s.columns))
	for i := range targets {
		targets[i] = ignored{}
	}
	// After a scan into RawBytes, database/sql would refuse to scan the row again.
	if _, raw := dest.(*sql.RawBytes); raw {
		var value any
		targets[index] = &value
		if err := s.rows.Scan(targets...); err != nil {
			return err
		}
		return sql.ConvertAssign(scan, dest, value)
	}
	targets[index] = dest
	return s.rows.Scan(targets...)
}

// ignored is a destination that takes any value.
type ignored struct{}

func (ignored) Scan(any) error { return nil }
