package janitor_test

import (
	"testing"

	"go.uber.org/goleak"

	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/janitor"
	"github.com/onceward/onceward/sqlitestore"
)

// idem/storetest runs the janitor on every store.
func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestAWrongSettingIsNamed(t *testing.T) {
	for field, config := range map[string]janitor.Config{
		"SweepInterval": {SweepInterval: 60}, "BatchSize": {BatchSize: -1}, "PollInterval": {PollInterval: -1},
		"Concurrency": {Concurrency: -1}, "MaxAttempts": {MaxAttempts: -1}, "Backoff": {Backoff: -1}, "DeliverTimeout": {DeliverTimeout: -1},
		"HandlerTimeout": {HandlerTimeout: -1}, "KeepStuck": {KeepStuck: -1}, "StoreTimeout": {StoreTimeout: -1}, "OrphanAge": {OrphanAge: -1},
	} {
		_, err := janitor.New(sqlitestore.New(nil), config)
		testhttp.WantError(t, err, "Config."+field+" ")
	}
	_, err := janitor.New(nil, janitor.Config{})
	testhttp.WantError(t, err, "nil")
}
