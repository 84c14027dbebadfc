package result_test

import (
	"bytes"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/onceward/onceward/internal/record"
	"github.com/onceward/onceward/internal/result"
)

type (
	private struct{ cents int }
	Base    struct{ ID int }
	Other   struct{ ID int }
	inner   struct{ Extra any }
	node    struct {
		Next *node
		note string
	}
	stamped struct {
		time.Time
		Cents int
	}
	oneWay   struct{ cents int }
	stars    string
	computed struct{ Cents, Spare int }
	// cachedName rebuilds its unexported field, and decodes the rest with json.Unmarshal.
	cachedName struct {
		Name  string
		Meta  any
		upper string
	}
	refusing struct{}
)

func (o oneWay) MarshalJSON() ([]byte, error) { return fmt.Appendf(nil, `{"cents":%d}`, o.cents), nil }
func (stars) MarshalText() ([]byte, error)    { return []byte("***"), nil }
func (refusing) MarshalJSON() ([]byte, error) { return nil, errors.New("card 4242") }

func (c computed) MarshalJSON() ([]byte, error) {
	return fmt.Appendf(nil, `{"Cents":%d,"Dollars":%d}`, c.Cents, c.Cents/100), nil
}

func (c *cachedName) UnmarshalJSON(data []byte) error {
	type plain cachedName
	err := json.Unmarshal(data, (*plain)(c))
	c.upper = strings.ToUpper(c.Name)
	return err
}

// encodes also checks that the bytes are json.Marshal's, and that Decode takes them without complaint.
func encodes[T any](t *testing.T, wantLost bool, value T) {
	t.Helper()
	encoded, _, lost, err := result.Encode(value, 1<<20)
	if err != nil || lost != wantLost {
		t.Errorf("%T as %s: lost = %v, %v; want %v", value, encoded, lost, err, wantLost)
	}
	if plain, _ := json.Marshal(value); !bytes.Equal(encoded, plain) {
		t.Errorf("encoded as %s, want %s", encoded, plain)
	}
	if _, lost, err := result.Decode[T](encoded); lost || err != nil {
		t.Errorf("decoding %s as %T: lost = %v, %v", encoded, value, lost, err)
	}
}

func TestDataThatDoesNotComeBackIsReported(t *testing.T) {
	encodes(t, true, private{4200})
	encodes(t, true, &private{4200})
	encodes(t, true, pgconn.NewCommandTag("INSERT 0 1"))
	encodes(t, true, map[string][]private{"a": {{}, {4200}}})
	encodes(t, true, node{Next: &node{Next: &node{note: "x"}}})
	encodes[any](t, true, private{4200})
	encodes(t, true, map[string]any{"err": errors.New("declined")})
	encodes(t, true, []any{*big.NewInt(4200)}) // Without an address, its marshaler is not used.
	encodes(t, true, struct {
		Base
		Other
	}{Base: Base{1}})
	encodes(t, true, struct {
		*Base
		ID int
	}{Base: &Base{1}})
	encodes(t, true, stamped{time.Now(), 4200})
	encodes[any](t, true, stamped{time.Now(), 4200})
	encodes(t, true, oneWay{4200})
	encodes(t, true, stars("token"))
	encodes(t, true, struct{ Digest string }{"\xff\x01"})
	encodes(t, true, map[string]int{"\xff": 1})
	encodes[any](t, true, json.Number("12345678901.123456789012"))
	encodes(t, true, cachedName{Meta: int64(1234567890123456789)})
}

func TestOrdinaryResultsReportNoLoss(t *testing.T) {
	encodes(t, false, struct{}{})
	encodes[any](t, false, nil)
	encodes[*private](t, false, nil)
	encodes(t, false, private{})
	encodes(t, false, time.Now().In(time.FixedZone("x", 3600)))
	encodes(t, false, map[time.Time]any{time.Now(): time.Now()})
	encodes(t, false, stamped{Time: time.Now()})
	encodes(t, false, new(big.Int).Lsh(big.NewInt(3), 200))
	encodes(t, false, &struct{ N big.Int }{*big.NewInt(7)})
	encodes(t, false, []any{big.NewRat(1, 3), new(big.Int).Lsh(big.NewInt(3), 2000), netip.MustParseAddr("::1")})
	encodes(t, false, pgtype.Numeric{Int: big.NewInt(4200), Exp: -2, Valid: true})
	encodes(t, false, sql.NullTime{Time: time.Now(), Valid: true})
	encodes(t, false, []any{1, int64(math.MaxInt64), uint64(math.MaxUint64), 0.1 + 0.2, float32(0.1), []byte{0xff}, Base{1}, oneWay{1}})
	encodes[any](t, false, json.Number("1.50000000000000000000"))
	encodes(t, false, []string{"\ufffd", `\ufffd`})
	encodes(t, false, json.RawMessage(`{ "a": "\ufffd" }`))
	encodes(t, false, computed{Cents: 4200})
	encodes(t, false, cachedName{Name: "a", upper: "A"})
	encodes(t, false, struct {
		Secret string `json:"-"`
		List   []int  `json:",omitempty"`
		spare  []int
		mu     *sync.Mutex
		inner
	}{"s", []int{}, []int{}, new(sync.Mutex), inner{1}})
}

func TestAResultOverTheLimitIsRefused(t *testing.T) {
	if _, _, _, err := result.Encode("abc", 5); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	if _, _, _, err := result.Encode("abc", 4); !errors.Is(err, result.ErrTooLarge) {
		t.Errorf("over the limit: %v", err)
	}
}

func TestAResultIsAcceptedOnlyAsDeepAsStepsCanBeRead(t *testing.T) {
	for _, depth := range []int{9998, 9999, 10000, 10001} {
		var value any = `"[[{`
		for range depth {
			value = []any{value}
		}
		var saved []byte
		plain, err := json.Marshal(value) // From Go 1.27 it has a limit of its own.
		if err == nil {
			saved, err = record.Steps{"a": {Result: plain}}.Encode()
		}
		if err == nil {
			_, err = record.DecodeSteps(saved)
		}
		_, _, lost, refusal := result.Encode(value, 1<<20)
		if lost || (refusal == nil) != (err == nil) || errors.Is(refusal, result.ErrTooLarge) != (depth > 9998) {
			t.Errorf("depth %d: lost = %v, %v; reading the steps: %v", depth, lost, refusal, err)
		}
	}
}

func TestAValueThatJSONCannotTakeIsAnErrorThatQuotesNothing(t *testing.T) {
	loop := &node{}
	loop.Next = loop
	for cause, value := range map[string]any{"chan int": make(chan int), "NaN": math.NaN(), "cycle": loop, "refusing": refusing{}} {
		_, _, _, err := result.Encode(value, 1<<20)
		if err == nil || errors.Is(err, result.ErrTooLarge) || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "4242") {
			t.Errorf("%s: %v", cause, err)
		}
	}
	if _, _, _, err := result.Encode(struct{ Err error }{errors.New("x")}, 1<<20); err == nil {
		t.Error("a result that cannot be decoded was accepted")
	}
}

func BenchmarkEncode(b *testing.B) {
	type charge struct {
		ID    string
		Cents int64
		At    time.Time
	}
	value := charge{"ch_1", 4200, time.Now()}
	b.Run("result", func(b *testing.B) {
		for b.Loop() {
			_, _, _, _ = result.Encode(value, 1<<20)
		}
	})
	b.Run("json", func(b *testing.B) {
		for b.Loop() {
			encoded, _ := json.Marshal(value)
			_ = json.Unmarshal(encoded, new(charge))
		}
	})
}
