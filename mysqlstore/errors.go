package mysqlstore

import (
	"errors"
	"fmt"

	"github.com/go-sql-driver/mysql"

	"github.com/onceward/onceward/idem/backend"
)

// Error numbers.
const (
	recordChanged      = 1020
	nullColumn         = 1048
	unknownColumn      = 1054
	duplicateKey       = 1062
	tableDenied        = 1142
	columnDenied       = 1143
	unknownTable       = 1146
	lockTimeout        = 1205
	deadlock           = 1213
	wrongValue         = 1231
	notPrepared        = 1243
	forbiddenByOption  = 1290
	unknownSavepoint   = 1305
	signalled          = 1644
	readOnlyTx         = 1792
	readOnlyMode       = 1836
	userLockDeadlock   = 3058
	groupReplicationTx = 3101
)

var errReadOnly = errors.New("the database is read-only, perhaps a replica; connect to the primary")

var errOtherDatabase = errors.New("the handler changed the database with USE, where no janitor would find the job; name the database in its statements instead")

func number(err error) uint16 {
	if e, ok := errors.AsType[*mysql.MySQLError](err); ok {
		return e.Number
	}
	return 0
}

// Retryable reports whether err is a deadlock or a failure to serialize, on one node or across a cluster.
func (*Store) Retryable(err error) bool {
	n := number(err)
	return n == deadlock || n == recordChanged || n == userLockDeadlock || n == groupReplicationTx
}

// readOnly reports whether err came from a server that is no longer the primary, or never was.
func readOnly(err error) bool {
	n := number(err)
	return n == forbiddenByOption || n == readOnlyTx || n == readOnlyMode || errors.Is(err, errReadOnly)
}

func missingTable(err error) bool {
	n := number(err)
	return n == unknownTable || n == unknownColumn
}

func denied(err error) bool {
	n := number(err)
	return n == tableDenied || n == columnDenied
}

func explain(err error) error {
	switch n := number(err); {
	case err == nil:
		return nil
	case n == unknownSavepoint:
		return backend.ErrTxLost
	case missingTable(err):
		return fmt.Errorf("mysqlstore: %w: %w", backend.ErrNotMigrated, err)
	case readOnly(err) && n != 0:
		return fmt.Errorf("mysqlstore: %w: %w", errReadOnly, err)
	default:
		return fmt.Errorf("mysqlstore: %w", err)
	}
}
