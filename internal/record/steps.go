package record

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// Recovery points that no Step or Call may be named after.
const (
	Started  = "started"
	Finished = "finished"
)

// Steps holds Steps and Calls by name.
type Steps map[string]Step

// Step is a finished Step or Call, or with a nil Result a Call that began and has no known outcome.
type Step struct {
	Result json.RawMessage
	// Began is the age of the row when such a Call began, or less.
	Began time.Duration
}

type entry struct {
	Name    string          `json:"name"`
	Result  json.RawMessage `json:"result,omitempty"`
	BeganMs int64           `json:"began_ms,omitempty"`
}

// Encode returns a JSON array in order of name, or nil for no steps.
func (s Steps) Encode() ([]byte, error) {
	if len(s) == 0 {
		return nil, nil
	}
	entries := make([]entry, 0, len(s))
	for name, step := range s {
		entries = append(entries, entry{name, step.Result, step.Began.Milliseconds()})
	}
	slices.SortFunc(entries, func(a, b entry) int { return strings.Compare(a.Name, b.Name) })
	return json.Marshal(entries)
}

// DecodeSteps reverses [Steps.Encode].
func DecodeSteps(saved []byte) (Steps, error) {
	steps := Steps{}
	if len(saved) == 0 {
		return steps, nil
	}
	var entries []entry
	if err := json.Unmarshal(saved, &entries); err != nil {
		return nil, errors.New("malformed saved steps") // err could quote a result.
	}
	for _, e := range entries {
		steps[e.Name] = Step{e.Result, time.Duration(e.BeganMs) * time.Millisecond}
	}
	return steps, nil
}

// CallKey is a stored format: a resumed Call must send the key that the first one sent.
func CallKey(nonce []byte, name string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "onceward call\x00%x\x00%s", nonce, name))
	return uuid(sum[:16], 4)
}

// NewJobID returns a version 7 UUID. Those sort by time, so listings and the index stay in order.
func NewJobID() string {
	raw := make([]byte, 16)
	binary.BigEndian.PutUint64(raw, uint64(time.Now().UnixMilli())<<16)
	rand.Read(raw[6:])
	return uuid(raw, 7)
}

func uuid(b []byte, version byte) string {
	b[6], b[8] = b[6]&0x0f|version<<4, b[8]&0x3f|0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:16])
}

// ErrorText makes any text fit a last_error column on every engine.
func ErrorText(s string) string {
	const limit = 1000
	s = strings.ReplaceAll(strings.ToValidUTF8(s, "\uFFFD"), "\x00", "\uFFFD")
	if len(s) <= limit {
		return s
	}
	end := limit
	for !utf8.RuneStart(s[end]) {
		end--
	}
	return s[:end]
}
