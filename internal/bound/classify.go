package bound

import "strings"

const (
	refuseControl = "BEGIN, COMMIT and ROLLBACK as SQL text would end the request's transaction; use the handle's Begin, Commit and Rollback"
	refuseSetting = "a setting would outlast the statement or transaction that it is meant for, and apply to the rest of the request; " +
		"set it for the whole pool, or use idem.Outside"
	refuseLock = "a session's lock would be released before the request's writes commit; " +
		"lock a row, use pg_advisory_xact_lock, or use idem.Outside"
	refuseOther = "only queries and changes to rows can run in a request's transaction; send DDL and other commands with idem.Outside"
)

// Classify reads sql, as a session with the dialect's default quoting would.
// Where it is unsure, it takes a read for a write, and never the reverse.
func (d Dialect) Classify(sql string) Statement {
	return classify(lexer{dialect: d, backslashes: d == MySQL, rest: sql})
}

// classifier is the state of one pass over SQL text.
type classifier struct {
	Statement
	lexer lexer

	// statements counts those that have begun.
	statements int
	// verb is the first word of the current statement. It is empty until that has come.
	verb word
	// previous is the token before the current one, and earlier the one before that.
	previous, earlier word

	// targets counts the tables that are written. Any count but 1 means that they are not known.
	targets int
	// wantTable says that the next word is, or begins, the name of such a table.
	wantTable bool
	// listing says that a comma would add such a table, as it does in MySQL's UPDATE and DELETE.
	listing bool
}

func classify(l lexer) Statement {
	c := classifier{Statement: Statement{source: l}, lexer: l}
	for token := c.lexer.next(); token != ""; token = c.lexer.next() {
		current := lower(token)
		switch token {
		case ";", "=", ",", ".", "(", ")":
			c.punctuation(token)
		default:
			c.word(token, &current)
		}
		c.earlier = c.previous
		c.previous = current
	}
	if c.targets != 1 || c.Several {
		c.table = ""
	}
	if l.dialect == SQLite {
		c.Calls = false // Its functions cannot write.
	}
	return c.Statement
}

func (c *classifier) punctuation(token string) {
	switch {
	case token == ";":
		c.verb = word{}
		c.listing = false
	case token == "=" && c.verb.is("pragma"), token == "(" && c.verb.is("pragma") && !readsByArgument(&c.previous):
		c.refuse(refuseSetting)
	case token == "," && c.listing, token == "(" && c.wantTable:
		c.unknownTargets()
	}
}

func (c *classifier) word(token string, current *word) {
	if c.verb.is("") {
		if current.is("set") && c.skipStatementSettings() {
			return
		}
		c.begin(current)
	}
	qualified := c.previous.is(".") // After a dot, even a reserved word is a name.
	switch {
	case c.wantTable:
		c.table = token
		c.wantTable = c.lexer.comes(".") || !qualified && isModifier(current)
		return
	case !qualified:
		c.keyword(current)
	}
	if c.lexer.comes("(") {
		c.function(current, qualified)
	}
}

// skipStatementSettings passes over the rest of MariaDB's SET STATEMENT ... FOR, whose settings end with the statement that follows.
func (c *classifier) skipStatementSettings() bool {
	ahead := c.lexer
	if ahead.dialect != MySQL || !strings.EqualFold(ahead.next(), "statement") {
		return false
	}
	for token := ahead.next(); token != "" && token != ";"; token = ahead.next() {
		if strings.EqualFold(token, "for") {
			c.lexer = ahead
			return true
		}
	}
	return false
}

// begin reads a statement's first word.
func (c *classifier) begin(verb *word) {
	c.verb = *verb
	c.statements++
	if c.statements > 1 {
		c.Several = true
		c.Partial = true
	}
	ahead := c.lexer
	switch string(verb.bytes()) {
	case "select", "with", "values", "table", "show", "explain", "describe", "desc", "pragma":
	case "insert", "update", "delete", "replace", "merge", "copy", "notify":
		c.Writes = true
	case "call", "do", "load":
		c.Writes = true
		c.Partial = true
	case "savepoint", "release":
		c.needsTx = true
	case "declare", "fetch", "move", "close":
		c.needsTx = true
		c.Calls = true
	case "rollback":
		c.needsTx = true
		second, third := ahead.next(), ahead.next()
		if !strings.EqualFold(second, "to") && (second == ";" || !strings.EqualFold(third, "to")) {
			c.refuse(refuseControl)
		}
	case "begin", "start", "commit", "end", "abort", "xa":
		c.refuse(refuseControl)
	case "set", "reset", "use", "discard", "listen", "unlisten":
		c.needsTx = true
		if !strings.EqualFold(ahead.next(), "constraints") {
			c.refuse(refuseSetting)
		}
	case "lock":
		c.needsTx = true
		c.Locks = true
		if ahead.dialect != Postgres {
			c.refuse(refuseLock)
		}
	case "vacuum", "analyze", "checkpoint", "cluster":
		c.refuse(refuseOther)
	default:
		c.Calls = true
		// pgx takes the name of a prepared statement in place of SQL.
		if ahead.dialect != Postgres || strings.ContainsAny(c.source.rest, " \t\r\n(\"") {
			c.refuse(refuseOther)
		}
	}
}

// keyword reads a word that may be one of SQL's own.
func (c *classifier) keyword(current *word) {
	onMySQL := c.lexer.dialect == MySQL
	switch string(current.bytes()) {
	case "update":
		if c.updateNamesNoTable() {
			c.Locks = true
			return
		}
		c.target()
		c.listing = onMySQL
	case "into":
		c.target()
	case "insert", "delete":
		c.Writes = true
	case "from":
		if c.previous.is("delete") {
			c.target()
			c.listing = onMySQL
		}
	case "join":
		if onMySQL { // An UPDATE or a DELETE can write the joined tables too.
			c.unknownTargets()
		}
	case "set", "where", "order", "returning":
		c.listing = false
	case "share":
		c.Locks = c.Locks || c.previous.is("for") || c.previous.is("key") || c.previous.is("in")
	case "fail":
		c.Partial = c.Partial || c.previous.is("or")
	}
}

// updateNamesNoTable reports whether the word UPDATE ends a locking read, or begins the second half of an upsert.
func (c *classifier) updateNamesNoTable() bool {
	if c.previous.is("key") {
		return c.earlier.is("no") || c.earlier.is("duplicate")
	}
	return c.previous.is("for") || c.previous.is("do")
}

// target notes that the name of a table that is written comes next.
func (c *classifier) target() {
	c.Writes = true
	c.targets++
	c.wantTable = true
}

func (c *classifier) unknownTargets() { c.targets += 2 }

// function reads a word that a parenthesis follows. A qualified one may be the application's, whatever its name.
func (c *classifier) function(name *word, qualified bool) {
	switch string(name.bytes()) {
	case "set_config":
		c.refuse(refuseSetting)
	case "get_lock", "pg_advisory_lock", "pg_advisory_lock_shared", "pg_try_advisory_lock", "pg_try_advisory_lock_shared":
		c.refuse(refuseLock)
	case "pg_notify":
		c.Writes = true // The server does not count it as one, but a rollback drops it.
	case "select", "from", "join", "on", "using", "where", "and", "or", "not", "in", "exists", "any", "all", "as", "by", "values",
		"update", "into", "union", "distinct", "over", "filter", "when", "then", "else", "having", "cast", "count", "sum", "min", "max", "avg",
		"coalesce", "nullif", "ifnull", "lower", "upper", "length", "concat", "now", "abs", "round":
		c.Calls = c.Calls || qualified
	default:
		c.Calls = true
	}
}

func (c *classifier) refuse(why string) {
	c.Writes = true
	if c.refusal == "" {
		c.refusal = why
	}
}

// isModifier reports whether a word can stand between UPDATE and its table.
func isModifier(w *word) bool {
	switch string(w.bytes()) {
	case "only", "ignore", "low_priority", "or", "abort", "fail", "replace", "rollback", "table":
		return true
	}
	return false
}

// readsByArgument reports whether a pragma of SQLite's takes an argument that is no new value.
func readsByArgument(pragma *word) bool {
	switch string(pragma.bytes()) {
	case "table_info", "table_xinfo", "table_list", "index_info", "index_xinfo", "index_list",
		"foreign_key_list", "foreign_key_check", "integrity_check", "quick_check":
		return true
	}
	return false
}

// word is as much of a token as any keyword needs, in lower case. It is an array so that a statement costs no allocation.
type word struct {
	letters [32]byte
	length  int
}

func lower(token string) (w word) {
	w.length = copy(w.letters[:], token)
	for i, c := range w.bytes() {
		if 'A' <= c && c <= 'Z' {
			w.letters[i] = c + 'a' - 'A'
		}
	}
	return w
}

func (w *word) bytes() []byte       { return w.letters[:w.length] }
func (w *word) is(text string) bool { return string(w.bytes()) == text }
