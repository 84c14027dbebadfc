package limits_test

import (
	"os"
	"regexp"
	"runtime"
	"testing"

	"github.com/onceward/onceward/internal/testrig/assert"
	"github.com/onceward/onceward/internal/testrig/quick"
)

const (
	maxName    = 255
	maxRequest = 32 << 20
	maxStored  = 4 << 20
	maxText    = 1 << 20
	// maxResponse stands in for the default of 1 GiB. Ten times it is still past the cap on memory.
	maxResponse = 32 << 20
)

// limit is a stated bound on a size, a count or a depth.
type limit struct {
	name string
	// most is the largest that fits.
	most int
	// on lists the engines: all of them, if a row or a driver has to carry it. Those after the first try only the edge.
	on []engine
	// try uses the library at the size n, and checks what the docs say of that side of the limit.
	try func(r *rig, n int, fits bool)
	// growth bounds the cost of ten times the size.
	growth uint64
}

// Three times the ratio, as append copies a long slice five times over on its way, and a short one only twice.
const linear, quadratic = 3 * 10, 3 * 100

var limits = []limit{
	{"key", maxName, all, key, linear},
	{"scope", maxName, all, scope, linear},
	{"key and scope of Do", maxName, one, namesOfDo, linear},
	{"name of a Step", maxName, all, stepName, linear},
	{"name of a Call", maxName, one, callName, linear},
	{"kind of a job", maxName, all, jobKind, linear},
	{"kind of an undo", maxName, one, undoKind, linear},
	{"trace of a job", maxName, all, jobTrace, linear},
	{"id of an encryption key", 64, all, secretID, linear},
	{"last error", 1000, all, lastError, linear},

	{"request body", maxRequest, one, requestBody(true), linear},
	{"request body of unknown length", maxRequest, one, requestBody(false), linear},
	{"saved request", maxStored, all, savedRequest, linear},
	{"JSON size", maxText, one, compared(jsonSize), linear},
	{"JSON depth", 64, one, compared(jsonDepth), linear},
	{"JSON members", 50_000, one, compared(jsonMembers), linear},
	{"form size", maxText, one, compared(formSize), linear},
	{"form pairs", 10_000, one, compared(formPairs), linear},
	{"query size", maxText, one, compared(querySize), linear},
	{"media type parameters", 16, one, compared(parameters), linear},
	{"multipart boundary", 70, one, compared(boundary), linear},
	{"multipart parts", 1000, one, compared(parts), linear},
	{"header of a part", 8192, one, compared(partHeader), linear},

	{"stored response", maxStored, all, storedResponse, linear},
	{"stored headers", maxStored - len("Location: \r\n"), all, storedHeaders, linear},
	{"response", maxResponse, one, response, linear},
	{"stored result of Do", maxStored, one, storedResultOfDo, linear},
	{"result of Do", maxStored, one, resultOfDo, linear},
	{"result of a Step", maxStored - len("s"), all, stepResult, linear},
	{"result of a Call", maxStored - len("c"), one, callResult, linear},
	{"depth of a result", 9998, all, resultDepth(nestedLists), linear},
	{"depth of a raw result", 9998, one, resultDepth(nestedText), linear},
	// Each recovery point writes the results before it again.
	{"number of Steps", maxSteps, one, stepCount, quadratic},
	{"payload of a job", maxStored, all, jobPayload, linear},
	{"payload of an undo", (maxStored - undoOverhead) / 4 * 3, all, undoPayload, linear},
	{"number of undos", 102, one, undoCount, linear},

	{"gRPC request", maxStored, one, grpcRequest(oneField), linear},
	{"gRPC request of tiny fields", maxStored, one, grpcRequest(tinyFields), linear},
	{"gRPC response", maxStored, one, grpcResponse, linear},
	{"depth of a gRPC request", 100, one, grpcDepth(nestedMessages), linear},
	{"depth of a gRPC Any", 100, one, grpcDepth(nestedAnys), linear},

	{"MiB of rows on a bound DB", 63, all, boundRows, linear},
	{"MiB of rows on a bound pool", 63, []engine{postgres}, boundPoolRows, linear},
	{"nested calls of Do", poolSize, []engine{postgres, mysql}, nestedDo, linear},
	{"waiters", maxWaiters, one, waiters, linear},
	{"page of a listing", 10_000, one, page, linear},
	{"answer that a client awaits", 1<<20 - 1, one, awaitedAnswer, linear},
	{"attempts of a client", 12, one, attempts, linear},
}

func TestEveryLimitHoldsUnderCaps(t *testing.T) {
	quick.LeaveOut(t)
	binary := childBinary(t)
	t.Run("a child that exceeds its cap dies", func(t *testing.T) { proveCaps(t, binary) })
	for _, l := range limits {
		for i, e := range l.on {
			t.Run(l.name+" on "+e.name, func(t *testing.T) {
				if t.Parallel(); isChild() {
					usual.impose(t)
					l.check(t, newRig(t, e, os.Getenv(childEnv)), i > 0)
					return
				}
				out, err := usual.spawn(t, binary, e.create(t))
				if err != nil {
					t.Fatalf("%v\n%.3000s", err, out)
				}
				if costs := regexp.MustCompile("KiB allocated: .*").FindString(out); costs != "" {
					t.Log(costs)
				}
			})
		}
	}
}

func (l limit) check(t *testing.T, r *rig, edgeOnly bool) {
	cost := func(n int) uint64 {
		for _, table := range []string{"effects", "idempotency_keys", "idempotency_jobs"} {
			r.exec("DELETE FROM " + table)
		}
		var before, after runtime.MemStats
		runtime.GC()
		runtime.GC() // Twice empties every sync.Pool, whose buffers would make a small case look free.
		runtime.ReadMemStats(&before)
		t.Log("at", n)
		l.try(r, n, n <= l.most)
		runtime.ReadMemStats(&after)
		return (after.TotalAlloc - before.TotalAlloc) >> 10
	}
	cost(l.most + 1) // First, as it also pays for what happens only once.
	whole := cost(l.most)
	if edgeOnly {
		return
	}
	tenth, tenfold := cost(l.most/10), cost(10*l.most)
	t.Logf("KiB allocated: %d at a tenth, %d at the limit, %d ten times over", tenth, whole, tenfold)
	assert.Equal(t, "the cost grows in proportion", whole <= l.growth*tenth, true)
	assert.Equal(t, "past the limit it grows no faster than the input", tenfold <= linear*whole, true)
}
