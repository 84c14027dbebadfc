package storetest

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/onceward/onceward/idem"
)

// These cases run code that is right in a plain transaction on every path to a
// handler's transaction, and check the application's own invariants.

// work is what an application does in one transaction.
type work func(ctx context.Context, t tx) error

// path prepares a key so that send takes one way to a transaction, and runs w
// in it. Calling send again is the client's retry.
type path func(e *env, key string, w work) (send func() reply)

func (c *call) inTx(w work) error {
	t, err := c.guard.Tx(c.ctx)
	if err != nil {
		return err
	}
	return w(c.ctx, t)
}

func (c *call) inStep(w work) error {
	_, err := idem.Step(c.ctx, c.guard, "work", func(ctx context.Context, t tx) (bool, error) { return true, w(ctx, t) })
	return err
}

func nothing(*call) error { return nil }

func aStep(c *call) error {
	_, err := idem.Step(c.ctx, c.guard, "first", func(context.Context, tx) (bool, error) { return true, nil })
	return err
}

func aCall(c *call) error {
	_, err := c.remote("asked", func(context.Context) error { return nil })
	return err
}

// after is the path of a handler that does before, and then the work.
func after(config idem.Config, before func(*call) error, in func(*call, work) error) path {
	return func(e *env, key string, w work) func() reply {
		a := e.serve(config, func(c *call) {
			err := before(c)
			if err == nil {
				err = in(c, w)
			}
			c.answer(err)
		})
		return func() reply { return a.post(key) }
	}
}

var firstRequest = after(idem.Config{}, nothing, (*call).inTx)

var paths = map[string]path{
	"first":        firstRequest,
	"first Step":   after(idem.Config{}, nothing, (*call).inStep),
	"second Step":  after(idem.Config{}, aStep, (*call).inStep),
	"after a Step": after(idem.Config{}, aStep, (*call).inTx),
	"after a Call": after(idem.Config{}, aCall, (*call).inTx),
	"Detached":     after(idem.Config{Detached: true}, nothing, (*call).inTx),

	"keyless": func(e *env, _ string, w work) func() reply { return firstRequest(e, "", w) },

	"resumed": func(e *env, key string, w work) func() reply {
		e.serve(idem.Config{}, func(c *call) {
			e.check(aStep(c))
			c.WriteHeader(http.StatusBadGateway)
		}).settle(key).fresh(502)
		return after(idem.Config{}, aStep, (*call).inTx)(e, key, w)
	},

	"expired": func(e *env, key string, w work) func() reply {
		e.serve(idem.Config{}, func(c *call) { c.answer(nil) }).settle(key).fresh(201)
		e.expire()
		return firstRequest(e, key, w)
	},

	"after a wait": func(e *env, key string, w work) func() reply {
		other, g := e.store, e.gate()
		if !e.embedded() {
			other = e.opener(e.T, e.dsn, 2)
		}
		e.serveOn(other, idem.Config{}, func(c *call) {
			g.pass()
			c.answer(errBoom)
		}).start(key)
		g.await()
		asked := make(chan struct{}, 1)
		a := e.serveOn(&looking{e.store, asked}, idem.Config{Wait: patience}, func(c *call) { c.answer(c.inTx(w)) })
		return func() reply {
			waiter := a.start(key)
			<-asked
			g.open()
			return <-waiter
		}
	},
}

// retried sends until the answer is a success, and counts the failures.
func (e *env) retried(send func() reply) (failures int) {
	e.Helper()
	const limit = 50
	r := send()
	for ; r.status != http.StatusCreated && failures < limit; r = send() {
		failures++
	}
	r.fresh(201)
	return failures
}

// openAccounts gives each path an account that holds 100, and calls f with its id.
func (e *env) openAccounts(f func(name string, p path, account string)) {
	e.sql("CREATE TABLE accounts (id INTEGER PRIMARY KEY, withdrawals INTEGER NOT NULL)")
	e.sql("CREATE TABLE entries (account INTEGER NOT NULL, n INTEGER NOT NULL, amount INTEGER NOT NULL, PRIMARY KEY (account, n))")
	n := 0
	for name, p := range paths {
		n++
		account := strconv.Itoa(n)
		e.sql("INSERT INTO accounts VALUES (" + account + ", 0)")
		e.sql("INSERT INTO entries VALUES (" + account + ", -1, 100)")
		f(name, p, account)
	}
}

func balanceOf(account string) string {
	return "SELECT SUM(amount) FROM entries WHERE account = " + account
}

// withdraw takes 80 if the account has them. It also updates the row that it locks,
// without which a plain transaction overdraws too at Postgres's REPEATABLE READ.
func (e *env) withdraw(ctx context.Context, t tx, account string, entry int, tried *atomic.Int32) error {
	tried.Add(1)
	if !e.embedded() { // There, the transaction is the one writer.
		if _, err := t.number(ctx, "SELECT id FROM accounts WHERE id = "+account+" FOR UPDATE"); err != nil {
			return err
		}
	}
	if balance, err := t.number(ctx, balanceOf(account)); err != nil || balance < 80 {
		return err
	}
	if err := t.exec(ctx, fmt.Sprintf("INSERT INTO entries VALUES (%s, %d, -80)", account, entry)); err != nil {
		return err
	}
	return t.exec(ctx, "UPDATE accounts SET withdrawals = withdrawals + 1 WHERE id = "+account)
}

var isolationCases = cases{
	"an open transaction holds up no neighbouring key": func(e *env) {
		aNetwork(e)
		neighbours := e.serve(idem.Config{}, order)
		for name, p := range paths {
			g := e.gate()
			send := p(e, name+" 2", func(context.Context, tx) error {
				g.pass()
				return nil
			})
			done := make(chan int, 1)
			go func() { done <- e.retried(send) }()
			g.await()
			neighbours.settle(name + " 1").fresh(201)
			neighbours.settle(name + " 3").fresh(201)
			g.open()
			await(e, done)
		}
	},

	"staging a job keeps the id of the handler's last insert": func(e *env) {
		column, last := "INTEGER PRIMARY KEY", "last_insert_rowid()"
		switch e.Dialect {
		case "sqlite3":
		case "mysql":
			column, last = "SERIAL", "LAST_INSERT_ID()"
		case "postgres":
			column, last = "SERIAL", "lastval()"
		default:
			return
		}
		e.sql("CREATE TABLE orders (id " + column + ", n INTEGER)")
		e.sql("INSERT INTO orders (n) VALUES (0), (0), (0), (0)")
		e.serve(idem.Config{}, func(c *call) {
			c.answer(c.inTx(func(ctx context.Context, t tx) error {
				e.check(t.exec(ctx, "INSERT INTO orders (n) VALUES (1)"))
				for range 2 {
					_, err := idem.Stage(ctx, "mail", nil)
					e.check(err)
				}
				got, err := t.number(ctx, "SELECT "+last)
				equal(e, "the last id", got, 5)
				return err
			}))
		}).post("k").fresh(201)
		equal(e, "jobs", e.count("idempotency_jobs"), 2)
	},

	"six withdrawals that lock the account never overdraw it": func(e *env) {
		const clients = 6
		e.openAccounts(func(name string, p path, account string) {
			var tried atomic.Int32
			var sends [clients]func() reply
			// All have their transactions before any locks the account.
			g := e.gate()
			if e.embedded() {
				g.open()
			}
			for i := range sends {
				sends[i] = p(e, fmt.Sprint(name, i), func(ctx context.Context, t tx) error {
					g.pass()
					return e.withdraw(ctx, t, account, i, &tried)
				})
			}
			var all sync.WaitGroup
			defer all.Wait()
			defer g.open()
			for _, send := range sends {
				all.Go(func() { e.retried(send) })
				g.await()
			}
			g.open()
			all.Wait()

			var balance int
			e.must(e.db.QueryRowContext(e.Context(), balanceOf(account)).Scan(&balance))
			equal(e, name+": the balance", balance, 20)
			if e.LateSnapshot {
				equal(e, name+": transactions", tried.Load(), clients)
			}
		})
	},
}
