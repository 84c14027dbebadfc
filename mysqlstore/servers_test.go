package mysqlstore

import (
	"testing"
	"time"

	"github.com/onceward/onceward/idem/backend"
)

func TestMySQLIsAskedToWaitOnlyForWholeSeconds(t *testing.T) {
	const ms = time.Millisecond
	for claim, want := range map[*backend.Claim]time.Duration{
		{}: 0, {Wait: 100 * ms}: time.Second, {Wait: 2 * time.Second}: 2 * time.Second, {Wait: 1900 * ms, Waiter: true}: time.Second,
	} {
		if got := new(server).lockWait(*claim); got != want {
			t.Errorf("%+v waits %v, want %v", claim, got, want)
		}
	}
}

func TestOldServersAreRefused(t *testing.T) {
	for version, want := range map[string]bool{
		"5.7.44-log": true, "10.5.27-MariaDB": true, "8.0.40": false, "9.1.0": false, "10.6.1-MariaDB": false, "11.4.2-MariaDB-log": false,
	} {
		if tooOld(version) != want {
			t.Errorf("tooOld(%q) is not %t", version, want)
		}
	}
}

func TestAuroraNeedsNoBinaryLog(t *testing.T) {
	set := map[string]string{"innodb_flush_log_at_trx_commit": "1", "log_bin": "OFF", "sync_binlog": "0"}
	if got := unsafeAmong(set); len(got) != 2 {
		t.Errorf("on MySQL, got %q", got)
	}
	set["aurora_version"] = "3.08.0"
	if got := unsafeAmong(set); len(got) != 0 {
		t.Errorf("on Aurora, got %q", got)
	}
}
