package bound

import "strings"

// Dialect is a database's flavour of SQL.
type Dialect int

// The dialects.
const (
	Postgres Dialect = iota
	MySQL
	SQLite
)

// Statement is what can be told about SQL from its text.
type Statement struct {
	// Writes says that it is meant to change something.
	Writes bool
	// Locks says that it is a locking read.
	Locks bool
	// Calls says that it may call a function of the application's, which could write.
	Calls bool
	// Several says that it is more than one statement.
	Several bool
	// Partial says that it can fail and yet keep some of its work, outside Postgres.
	Partial bool

	// source stands at the start of its text.
	source lexer
	// table is the one table that it writes. It is empty if there may be others.
	table string
	// needsTx says that it makes sense only between Begin and Commit.
	needsTx bool
	// refusal says why it cannot run in the guard's transaction.
	refusal string
}

// Plain reports whether the statement looks like a read and no more.
func (s Statement) Plain() bool { return !s.Writes && !s.Locks && !s.Calls }

// And returns the statement that stands for s followed by next.
func (s Statement) And(next Statement) Statement {
	if s.refusal == "" {
		s.refusal = next.refusal
	}
	s.source.rest += ";" + next.source.rest
	return Statement{
		Writes: s.Writes || next.Writes, Locks: s.Locks || next.Locks, Calls: s.Calls || next.Calls, Several: true, Partial: true,
		source: s.source, needsTx: s.needsTx || next.needsTx, refusal: s.refusal,
	}
}

// names reports whether the statement has the table's name, in quotes or not, as a word of its own.
func (s Statement) names(table string) bool {
	l := s.source
	for token := l.next(); token != ""; token = l.next() {
		if strings.EqualFold(unquoted(token), unquoted(table)) {
			return true
		}
	}
	return false
}
