package bound

import (
	"slices"
	"strings"

	"github.com/onceward/onceward/internal/binding"
)

// savepoints follows those that the application sets in a Tx, as an ORM does for a nested
// transaction, so that a rollback to one forgets the AfterCommit functions added since.
type savepoints []savepoint

type savepoint struct {
	name  string
	ended func(rolledBack bool)
}

// follow notes the commands about savepoints in l's text, which has succeeded.
func (s *savepoints) follow(request binding.Request, l lexer) {
	for l.rest != "" {
		var verb, name string
		for token := l.next(); token != "" && token != ";"; token = l.next() {
			name = strings.ToLower(unquoted(token))
			if verb == "" {
				verb = name
			}
		}
		if verb == "release" || verb == "rollback" {
			for i, set := range slices.Backward(*s) {
				if set.name == name && i > 0 {
					s.end(i, verb == "rollback")
					break
				}
			}
		}
		if verb == "savepoint" || verb == "rollback" { // A rollback leaves its savepoint set.
			*s = append(*s, savepoint{name, request.Savepoint()})
		}
	}
}

// end ends all but the first kept.
func (s *savepoints) end(kept int, rolledBack bool) {
	for _, set := range (*s)[kept:] {
		set.ended(rolledBack)
	}
	*s = (*s)[:kept]
}
