package mysqlstore

import "context"

// UnsafeSettings names the settings under which a crash can lose a commit that was seen.
func (s *Store) UnsafeSettings(ctx context.Context) ([]string, error) {
	if _, err := s.ready(ctx); err != nil {
		return nil, err
	}
	set, err := pairs(ctx, s.db, `SHOW GLOBAL VARIABLES WHERE Variable_name IN ('innodb_flush_log_at_trx_commit',
		'log_bin', 'sync_binlog', 'aurora_version',
		'group_replication_group_name', 'group_replication_consistency')`)
	if err != nil {
		return nil, explain(err)
	}
	inGroup, err := s.unsafeInGroup(ctx, set)
	if err != nil {
		return nil, explain(err)
	}
	return append(unsafeAmong(set), inGroup...), nil
}

func unsafeAmong(set map[string]string) (settings []string) {
	if flush := set["innodb_flush_log_at_trx_commit"]; flush != "1" && flush != "3" {
		settings = append(settings, "innodb_flush_log_at_trx_commit = "+flush)
	}
	if set["aurora_version"] != "" { // Its storage layer makes commits durable, with no binary log.
		return settings
	}
	// By itself, InnoDB shows a commit to other sessions before it has synced it.
	if set["log_bin"] != "ON" {
		settings = append(settings, "log_bin = OFF")
	}
	if set["sync_binlog"] != "1" {
		settings = append(settings, "sync_binlog = "+set["sync_binlog"])
	}
	return settings
}

// unsafeInGroup names the settings under which a member of a replication group can serve old data after a crash.
func (s *Store) unsafeInGroup(ctx context.Context, set map[string]string) (settings []string, err error) {
	if set["group_replication_group_name"] == "" {
		return nil, nil
	}
	// A member that restarts and fails to rejoin takes writes, unless it started read-only. The
	// group turns that off on its primary, so only a persisted value shows how the primary would start.
	persisted, err := pairs(ctx, s.db, "SELECT variable_name, variable_value FROM performance_schema.persisted_variables")
	if err != nil {
		return nil, err
	}
	if persisted["super_read_only"] != "ON" {
		settings = append(settings, "no SET PERSIST_ONLY super_read_only = ON")
	}
	// At any other level, a new primary holds statements until it has applied its backlog.
	if set["group_replication_consistency"] == "EVENTUAL" {
		settings = append(settings, "group_replication_consistency = EVENTUAL")
	}
	return settings, nil
}
