package bound

import "strings"

// lexer finds the words of SQL text, and passes over strings and comments.
type lexer struct {
	dialect Dialect
	// backslashes says that one escapes the next character of a plain string, as it does on MySQL by default.
	backslashes bool
	rest        string
}

// next returns a word, a name in its quotes, or one of ; = , . ( and ). At the end it returns "".
func (l *lexer) next() string {
	for l.skipBlank(); l.rest != ""; l.skipBlank() {
		switch c := l.rest[0]; {
		case strings.IndexByte(";=,.()", c) >= 0:
			return l.take(1)
		case isDigit(c): // The dot of "1." qualifies no name.
			l.rest = strings.TrimPrefix(strings.TrimLeft(l.rest, "0123456789"), ".")
		case c == '\'':
			l.quoted(c, l.backslashes)
		case c == '"':
			return l.quoted(c, l.backslashes)
		case c == '`' && l.dialect != Postgres:
			return l.quoted(c, false)
		case c == '[' && l.dialect == SQLite:
			return l.quoted(']', false)
		case c == '$' && l.dialect == Postgres:
			l.skipDollars()
		case c|0x20 == 'e' && l.dialect == Postgres && strings.HasPrefix(l.rest[1:], "'"):
			l.take(1)
			l.quoted('\'', true)
		case isLetter(c):
			n := 1
			for n < len(l.rest) && (isLetter(l.rest[n]) || isDigit(l.rest[n]) || l.rest[n] == '$') {
				n++
			}
			return l.take(n)
		default:
			l.take(1)
		}
	}
	return ""
}

// comes reports whether the mark is the next token.
func (l *lexer) comes(mark string) bool {
	l.skipBlank()
	return strings.HasPrefix(l.rest, mark)
}

func unquoted(name string) string { return strings.Trim(name, "\"`[]") }

func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' || c == '_' || c >= 0x80 }
func isDigit(c byte) bool  { return '0' <= c && c <= '9' }

func (l *lexer) take(n int) (token string) {
	n = min(n, len(l.rest))
	token, l.rest = l.rest[:n], l.rest[n:]
	return token
}

func (l *lexer) quoted(closer byte, backslashes bool) string {
	n := 1
	for ; n < len(l.rest); n++ {
		doubled := l.rest[n] == closer && n+1 < len(l.rest) && l.rest[n+1] == closer
		if doubled || backslashes && l.rest[n] == '\\' {
			n++
		} else if l.rest[n] == closer {
			break
		}
	}
	return l.take(n + 1)
}

// skipDollars passes over $1, or $tag$ text $tag$.
func (l *lexer) skipDollars() {
	n := 1
	for n < len(l.rest) && (isLetter(l.rest[n]) || n > 1 && isDigit(l.rest[n])) {
		n++
	}
	if tag := l.take(n + 1); len(tag) > 1 && tag[len(tag)-1] == '$' {
		_, l.rest, _ = strings.Cut(l.rest, tag)
	}
}

func (l *lexer) skipBlank() {
	for mysql := l.dialect == MySQL; l.rest != ""; {
		switch s := l.rest; {
		case s[0] <= ' ':
			l.take(1)
		case s[0] == '#' && mysql, strings.HasPrefix(s, "--") && (!mysql || len(s) == 2 || s[2] <= ' '):
			_, l.rest, _ = strings.Cut(s, "\n")
		case s[0] != '/':
			return
		case mysql && (strings.HasPrefix(s, "/*!") || strings.HasPrefix(s, "/*M!")):
			_, l.rest, _ = strings.Cut(s, "!") // The server runs what such a comment holds.
		case strings.HasPrefix(s, "/*"):
			l.skipComment()
		default:
			return
		}
	}
}

func (l *lexer) skipComment() {
	l.take(2)
	for depth := 1; depth > 0 && l.rest != ""; l.take(1) {
		if strings.HasPrefix(l.rest, "*/") {
			depth--
			l.take(1)
		} else if l.dialect == Postgres && strings.HasPrefix(l.rest, "/*") {
			depth++
			l.take(1)
		}
	}
}
