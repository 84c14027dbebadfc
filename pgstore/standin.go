package pgstore

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/stdlib"
)

// A standIn makes a *sql.Tx for a transaction that is open already, and hears of its end.
//
// The *sql.Tx must come from the application's own *sql.DB, or Tx.Stmt would refuse that one's prepared
// statements. But its BeginTx would send a second BEGIN, and its Commit would commit without the key's
// row. So for the length of BeginTx the driver's connection trades places with one whose socket is this
// type. The Tx's statements then go to the server, and its BEGIN, COMMIT and ROLLBACK come here.
type standIn struct {
	driver  *stdlib.Conn
	replies chan []byte
	unread  []byte
	closed  <-chan struct{} // With the real connection.
	// finish does what Commit or Rollback asks for. It runs under database/sql's lock on the connection.
	finish func(commit bool) error
}

const standInKey = "onceward.standIn"

// standInFor returns the stand-in that a connection keeps for life.
func standInFor(conn *pgx.Conn) (*standIn, error) {
	kept := conn.PgConn().CustomData()
	if s, ok := kept[standInKey].(*standIn); ok && !s.driver.Conn().IsClosed() {
		return s, nil
	}
	s := &standIn{replies: make(chan []byte, 1), closed: conn.PgConn().CleanupDone()}
	// The connection's own settings are no use but as a valid start: no hook, password or address is kept.
	config := conn.Config()
	config.Tracer, config.StatementCacheCapacity, config.DescriptionCacheCapacity = nil, 0, 0
	config.Config = bareConfig(config.Config, s)
	opened, err := stdlib.GetConnector(*config).Connect(context.Background())
	if err != nil {
		return nil, fmt.Errorf("make a *sql.Tx: %w", err)
	}
	s.driver, _ = opened.(*stdlib.Conn)
	kept[standInKey] = s
	return s, nil
}

// bareConfig returns a configuration that asks nothing of its server, and dials socket. pgx takes only a
// configuration that it has parsed, and parsing reads the environment, so this starts from a copy of c.
func bareConfig(c pgconn.Config, socket net.Conn) pgconn.Config {
	// Every setting is cleared, and not only those known today: each that demands something would fail the handshake.
	for field, value := range reflect.ValueOf(&c).Elem().Fields() {
		if field.IsExported() && value.Kind() != reflect.Func {
			value.SetZero()
		}
	}
	c.Host = "stand-in"
	c.AfterNetConnect = nil
	c.ValidateConnect = nil
	c.AfterConnect = nil
	c.OnNotice = nil
	c.OnNotification = nil
	c.OnPgError = nil
	c.LookupFunc = func(context.Context, string) ([]string, error) { return []string{"stand-in"}, nil }
	var dialled atomic.Bool
	c.DialFunc = func(context.Context, string, string) (net.Conn, error) {
		if dialled.Swap(true) { // pgx dials again to cancel a query, and would wait on this socket for ever.
			return nil, net.ErrClosed
		}
		return socket, nil
	}
	c.BuildFrontend = pgproto3.NewFrontend
	return c
}

// begin returns a *sql.Tx on conn, which must be on pgx's driver, without a word to the server.
func (s *standIn) begin(conn *sql.Conn, finish func(commit bool) error) (*sql.Tx, error) {
	trade := func(driverConn any) error {
		c, _ := driverConn.(*stdlib.Conn)
		*c, *s.driver = *s.driver, *c
		return nil
	}
	s.finish = finish
	if err := conn.Raw(trade); err != nil {
		return nil, err
	}
	// No context, as database/sql would roll back when it ends.
	tx, err := conn.BeginTx(context.Background(), nil)
	return tx, errors.Join(err, conn.Raw(trade))
}

func encodeReply(messages ...pgproto3.BackendMessage) (reply []byte) {
	for _, m := range messages {
		reply, _ = m.Encode(reply) // It fails only past a gigabyte.
	}
	return reply
}

var (
	readyMessage = &pgproto3.ReadyForQuery{TxStatus: txIdle}
	welcomeReply = encodeReply(&pgproto3.AuthenticationOk{}, readyMessage)
	doneReply    = encodeReply(&pgproto3.CommandComplete{}, readyMessage)
)

// Write takes one message: the start-up, a simple query, or the farewell.
func (s *standIn) Write(message []byte) (int, error) {
	switch {
	case message[0] == 0: // Only the start-up has no type before its length.
		s.replies <- welcomeReply
	case message[0] != 'Q':
		return 0, net.ErrClosed
	case bytes.HasPrefix(message[5:], []byte("begin")):
		s.replies <- doneReply
	default:
		finish := s.finish
		s.finish = nil // Or an idle connection would keep the last request's row.
		s.replies <- replyTo(finish(bytes.HasPrefix(message[5:], []byte("commit"))))
	}
	return len(message), nil
}

func replyTo(err error) []byte {
	if err == nil {
		return doneReply
	}
	response := &pgproto3.ErrorResponse{Severity: "ERROR", Code: code(err), Message: err.Error()}
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		response.Message, response.Detail, response.TableName, response.ConstraintName = e.Message, e.Detail, e.TableName, e.ConstraintName
	}
	return encodeReply(response, readyMessage)
}

// Read blocks while there is no reply, as pgx reads ahead during a slow write.
func (s *standIn) Read(p []byte) (int, error) {
	if len(s.unread) == 0 {
		select {
		case s.unread = <-s.replies:
		case <-s.closed:
			return 0, net.ErrClosed
		}
	}
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

func (*standIn) Close() error                     { return nil }
func (*standIn) LocalAddr() net.Addr              { return &net.UnixAddr{} }
func (*standIn) RemoteAddr() net.Addr             { return &net.UnixAddr{} }
func (*standIn) SetDeadline(time.Time) error      { return nil }
func (*standIn) SetReadDeadline(time.Time) error  { return nil }
func (*standIn) SetWriteDeadline(time.Time) error { return nil }
