package pgstore

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/onceward/onceward/idem/backend"
	"github.com/onceward/onceward/internal/sqlstore"
	gen "github.com/onceward/onceward/sqlcgen/postgres"
)

// Peek implements [backend.Peeker].
func (b *base) Peek(ctx context.Context, id backend.ID) (row *backend.Row, locked bool, err error) {
	// At SERIALIZABLE, Read would take a predicate lock that could make a request fail.
	err = b.alone(ctx, func(q *gen.Queries) error {
		if locked, err = q.LockIsHeld(ctx, lockID(id)); err == nil {
			row, err = read(ctx, q, id, nil)
		}
		return err
	})
	return row, locked, err
}

// FindKeys implements [backend.KeyFinder].
func (b *base) FindKeys(ctx context.Context, f backend.KeySearch) ([]backend.ID, error) {
	return sqlstore.FindKeys(f, func(after string, limit int) ([]string, error) {
		return asDistributed(ctx, b, func(s *server) ([]string, error) {
			if s.citus.keys {
				return query(ctx, b, (*gen.Queries).ScanScopesWithKeys, gen.ScanScopesWithKeysParams{AfterScope: after, FromKey: f.From, ToKey: f.To, Page: limit})
			}
			return query(ctx, b, (*gen.Queries).ScopesWithKeys, gen.ScopesWithKeysParams{AfterScope: after, FromKey: f.From, ToKey: f.To, Page: limit})
		})
	}, func(after backend.ID, limit int) ([]gen.KeysInScopeRow, error) {
		return query(ctx, b, (*gen.Queries).KeysInScope, gen.KeysInScopeParams{Scope: after.Scope, AfterKey: after.Key, FromKey: f.From, ToKey: f.To, Page: limit})
	})
}

// CountOverdue implements [backend.OverdueCounter].
func (b *base) CountOverdue(ctx context.Context, by time.Duration) (int64, error) {
	return query(ctx, b, (*gen.Queries).CountOverdue, pgtype.Interval{Microseconds: by.Microseconds(), Valid: true})
}

// OtherRoles implements [backend.AccessInspector].
func (b *base) OtherRoles(ctx context.Context) (roles []string, remedy string, err error) {
	var grants []gen.GrantsToOthersRow
	err = b.alone(ctx, func(q *gen.Queries) error {
		grants, err = q.GrantsToOthers(ctx)
		return err
	})
	if err != nil || len(grants) == 0 {
		return nil, "", err
	}
	var tables []string
	for _, grant := range grants {
		roles = append(roles, grant.Grantee)
		tables = append(tables, grant.TableName)
	}
	roles = sortedSet(roles)
	tableList := strings.Join(sortedSet(tables), ", ")

	remedy = fmt.Sprintf("REVOKE ALL ON %s FROM %s CASCADE;", tableList, strings.Join(roles, ", "))
	if slices.ContainsFunc(grants, func(grant gen.GrantsToOthersRow) bool { return !grant.CallerOwns }) {
		// The application's rights may come from PUBLIC, or from a grantor that is about to lose its own.
		remedy = fmt.Sprintf("GRANT SELECT, INSERT, UPDATE, DELETE ON %s TO %s; %s", tableList, grants[0].Caller, remedy)
	}
	return roles, remedy, nil
}

func sortedSet(names []string) []string {
	return slices.Compact(slices.Sorted(slices.Values(names)))
}
