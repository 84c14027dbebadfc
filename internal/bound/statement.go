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

	text string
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
	return Statement{
		Writes: s.Writes || next.Writes, Locks: s.Locks || next.Locks, Calls: s.Calls || next.Calls, Several: true, Partial: true,
		text: s.text + ";" + next.text, needsTx: s.needsTx || next.needsTx, refusal: s.refusal,
	}
}

const (
	refuseControl = "BEGIN, COMMIT and ROLLBACK as SQL text would end the request's transaction; use the handle's Begin, Commit and Rollback"
	refuseSetting = "a setting would outlast the statement or transaction that it is meant for, and apply to the rest of the request; " +
		"set it for the whole pool, or use idem.Outside"
	refuseLock = "a session's lock would be released before the request's writes commit; " +
		"lock a row, use pg_advisory_xact_lock, or use idem.Outside"
	refuseOther = "only queries and changes to rows can run in a request's transaction; send DDL and other commands with idem.Outside"
)

// Classify reads sql. Where it is unsure, it takes a read for a write, and never the reverse.
func (d Dialect) Classify(sql string) Statement {
	s := Statement{text: sql}
	l := lexer{dialect: d, rest: sql}
	var buffers [3][32]byte
	var verb, previous []byte
	targets, statements, wantTable := 0, 0, false
	for n := 0; ; n++ {
		token := l.next()
		switch {
		case token == "":
			if targets != 1 || s.Several {
				s.table = ""
			}
			s.Calls = s.Calls && d != SQLite // Its functions cannot write.
			return s
		case token == ";":
			verb, previous = nil, nil
			continue
		case token == "=" && string(verb) == "pragma":
			s.refuse(refuseSetting)
			continue
		case token == "=":
			continue
		case verb == nil:
			statements++
			verb, s.Several = lower(buffers[2][:0], token), statements > 1
			s.Partial = s.Partial || s.Several
			s.begin(verb, l)
		}
		word := lower(buffers[n%2][:0], token)
		if wantTable {
			s.table, wantTable = token, strings.HasPrefix(l.rest, ".") || isModifier(word)
		} else if s.keyword(previous, word, l.opens()) {
			targets, wantTable = targets+1, true
		}
		if string(word) == "join" && d == MySQL {
			targets += 2 // An UPDATE or a DELETE can write the joined tables too.
		}
		previous = word
	}
}

func (s *Statement) refuse(why string) {
	if s.Writes = true; s.refusal == "" {
		s.refusal = why
	}
}

// begin reads a statement's first word, after which l stands.
func (s *Statement) begin(verb []byte, l lexer) {
	switch string(verb) {
	case "select", "with", "values", "table", "show", "explain", "describe", "desc", "pragma":
	case "insert", "update", "delete", "replace", "merge", "copy", "notify":
		s.Writes = true
	case "call", "do", "load":
		s.Writes, s.Partial = true, true
	case "savepoint", "release":
		s.needsTx = true
	case "declare", "fetch", "move", "close":
		s.needsTx, s.Calls = true, true
	case "rollback":
		second, third := l.next(), l.next()
		if s.needsTx = true; !strings.EqualFold(second, "to") && (second == ";" || !strings.EqualFold(third, "to")) {
			s.refuse(refuseControl)
		}
	case "begin", "start", "commit", "end", "abort", "xa":
		s.refuse(refuseControl)
	case "set", "reset", "use", "discard", "listen", "unlisten":
		if s.needsTx = true; !strings.EqualFold(l.next(), "constraints") {
			s.refuse(refuseSetting)
		}
	case "lock":
		if s.needsTx, s.Locks = true, true; l.dialect != Postgres {
			s.refuse(refuseLock)
		}
	case "vacuum", "analyze", "checkpoint", "cluster":
		s.refuse(refuseOther)
	default:
		// pgx takes the name of a prepared statement in place of SQL.
		if s.Calls = true; l.dialect != Postgres || strings.ContainsAny(s.text, " \t\r\n(\"") {
			s.refuse(refuseOther)
		}
	}
}

// keyword reads a word, and reports whether the next names a table that is written.
func (s *Statement) keyword(previous, word []byte, opens bool) (target bool) {
	switch string(word) {
	case "update":
		switch string(previous) {
		case "for", "key", "do": // A locking read, or the second half of an upsert.
			s.Locks = true
			return false
		}
		s.Writes = true
		return true
	case "into":
		s.Writes = true
		return true
	case "insert", "delete":
		s.Writes = true
	case "from":
		return string(previous) == "delete"
	case "share":
		s.Locks = s.Locks || string(previous) == "for" || string(previous) == "key" || string(previous) == "in"
	case "fail":
		s.Partial = s.Partial || string(previous) == "or"
	}
	if !opens {
		return false
	}
	switch string(word) {
	case "set_config":
		s.refuse(refuseSetting)
	case "get_lock", "pg_advisory_lock", "pg_advisory_lock_shared", "pg_try_advisory_lock", "pg_try_advisory_lock_shared":
		s.refuse(refuseLock)
	case "pg_notify":
		s.Writes = true // The server does not count it as one, but a rollback drops it.
	case "select", "from", "join", "on", "using", "where", "and", "or", "not", "in", "exists", "any", "all", "as", "by", "values",
		"union", "distinct", "over", "filter", "when", "then", "else", "having", "cast", "count", "sum", "min", "max", "avg",
		"coalesce", "nullif", "ifnull", "lower", "upper", "length", "concat", "now", "abs", "round":
	default:
		s.Calls = true
	}
	return false
}

// isModifier reports whether a word can stand between UPDATE and its table.
func isModifier(word []byte) bool {
	switch string(word) {
	case "only", "ignore", "low_priority", "or", "abort", "fail", "replace", "rollback", "table":
		return true
	}
	return false
}

// lower appends as much of word as fits, in lower case.
func lower(buffer []byte, word string) []byte {
	for i := range min(len(word), cap(buffer)) {
		c := word[i]
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		buffer = append(buffer, c)
	}
	return buffer
}
