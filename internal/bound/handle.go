package bound

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"math"
	"sync"

	"github.com/onceward/onceward/idem/backend"
)

// Handle makes a store's bound *sql.DB. Its exported fields do not change.
type Handle struct {
	*Binder
	// Pool is the store's own. A store that has no *sql.DB sets NewPool instead, whose result is closed with the bound one.
	Pool    *sql.DB
	NewPool func() *sql.DB
	// Caches says that the driver prepares and keeps statements by itself.
	Caches bool
	// Begun is for a database with one writer, where a hold's transaction begins only when it is
	// needed and then blocks all others. It reports whether that has happened.
	Begun func(backend.Hold) bool
	// LockWaits is for a server that runs on with a statement whose client has gone, so that
	// a wait for a lock must be bounded there.
	LockWaits *LockWaits
	// Backslashes is for a server whose mode decides whether a backslash is an escape in a string. It reports that.
	Backslashes func(context.Context) (bool, error)

	mu sync.Mutex
	db *sql.DB
}

// LockWaits has the statements that limit a connection's waits for locks to Patience and
// put the limit back, and knows the error of a wait that ran out.
type LockWaits struct {
	Limit, Restore string
	RanOut         func(error) bool
}

// handles has every open bound *sql.DB as a key.
var handles sync.Map

// Refuse returns an error if db is a bound handle. A store on one would send its own statements into requests' transactions.
func Refuse(db *sql.DB) error {
	if _, found := handles.Load(db); found {
		return errors.New("the *sql.DB came from BoundDB; use the store that made it, or make this one on the plain pool")
	}
	return nil
}

// DB returns the bound *sql.DB, which is the same one until it is closed.
func (h *Handle) DB() *sql.DB {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.db == nil {
		c := &connector{Handle: h, pool: h.Pool}
		if h.NewPool != nil {
			c.pool = h.NewPool()
		}
		h.db = sql.OpenDB(c)
		c.front = h.db
		h.db.SetMaxIdleConns(math.MaxInt32) // They hold nothing.
		handles.Store(h.db, nil)
	}
	return h.db
}

type connector struct {
	*Handle
	front, pool *sql.DB
	prepared    map[string]*shared
}

func (c *connector) Connect(context.Context) (driver.Conn, error) {
	if c.pool == nil {
		return nil, errors.New("the store's *sql.DB is nil")
	}
	c.passOnLimit()
	return &conn{connector: c}, nil
}

// passOnLimit moves a limit from SetMaxOpenConns to the pool that has the real connections. Left
// in front, it could give every place to requests that wait for the locks of one that needs a place.
func (c *connector) passOnLimit() {
	if limit := c.front.Stats().MaxOpenConnections; limit > 0 {
		c.pool.SetMaxOpenConns(limit)
		c.front.SetMaxOpenConns(0)
	}
}

// Driver returns the real one, by whose type libraries tell the dialect.
func (c *connector) Driver() driver.Driver { return c.pool.Driver() }

// Close leaves the store's pool open.
func (c *connector) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	handles.Delete(c.front)
	if c.db = nil; c.NewPool != nil {
		return c.pool.Close()
	}
	return nil
}

// shared is a statement prepared on the plain pool, for all of the handle's connections that have its text.
type shared struct {
	stmt  *sql.Stmt
	users int
}

func (c *connector) share(ctx context.Context, query string) (*sql.Stmt, error) {
	if stmt := c.join(query, nil); stmt != nil {
		return stmt, nil
	}
	mine, err := c.pool.PrepareContext(ctx, query)
	if err != nil {
		return nil, err
	}
	stmt := c.join(query, mine)
	if stmt != mine {
		_ = mine.Close() //nolint:sqlclosecheck // Otherwise its last user closes it.
	}
	return stmt, nil
}

// join adds a user to the statement for query. If there is none, it becomes offer, which may be nil.
func (c *connector) join(query string, offer *sql.Stmt) *sql.Stmt {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.prepared[query]; s != nil {
		s.users++
		return s.stmt
	}
	if offer != nil {
		if c.prepared == nil {
			c.prepared = map[string]*shared{}
		}
		c.prepared[query] = &shared{offer, 1}
	}
	return offer
}

func (c *connector) unshare(query string) error {
	c.mu.Lock()
	s := c.prepared[query]
	s.users--
	last := s.users == 0
	if last {
		delete(c.prepared, query)
	}
	c.mu.Unlock()
	if last {
		return s.stmt.Close()
	}
	return nil
}
