package record

import (
	"encoding/json"
	"errors"
)

// UndosName is the entry of Steps that holds the undos. No Step can have the name, so a
// reader of format 1 keeps the entry, never reaches it, and so finishes no such key with a failure.
const UndosName = "\tundos"

// Undo is a job that is staged if its key finishes with a failure.
type Undo struct {
	Kind    string `json:"kind"`
	Payload []byte `json:"payload,omitempty"`
}

// Undos returns the undos in the order in which they were added.
func (s Steps) Undos() (undos []Undo, err error) {
	if saved := s[UndosName].Result; saved != nil && json.Unmarshal(saved, &undos) != nil {
		return nil, errors.New("malformed saved undos") // The error could quote a payload.
	}
	return undos, nil
}

// AddUndos adds to the undos.
func (s Steps) AddUndos(more []Undo) error {
	if len(more) == 0 {
		return nil
	}
	undos, err := s.Undos()
	if err != nil {
		return err
	}
	saved, err := json.Marshal(append(undos, more...))
	s[UndosName] = Step{Result: saved}
	return err
}
