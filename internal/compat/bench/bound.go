package main

import (
	"context"
	"database/sql"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/onceward/onceward/pgstore"
)

// boundHandle is a bound handle with its guard, and the plain pool under both.
type boundHandle struct {
	id, name     string
	plain, bound *pool
	guard        *guard
}

func (d *database) openBoundDB() boundHandle {
	db := must(sql.Open(d.driver, d.dsn))
	plain := sqlPool(d.scope, db, poolSize, nil)
	store := pgstore.NewSQL(db)
	bound := sqlPool(d.scope, store.BoundDB(), poolSize, nil)
	plain.engine, bound.engine = d.engine, d.engine
	return boundHandle{"db", "`BoundDB`", plain, bound, newGuard(store, adaptSQL)}
}

func (d *database) openBoundPool(ctx context.Context) boundHandle {
	plain := d.open(ctx, routePgx, poolSize, direct)
	store := pgstore.New(plain.pgx)
	db := store.BoundPool()
	bound := &pool{execer: pgxExecer{db}, engine: d.engine, transact: func(ctx context.Context, f func(execer) error) error {
		return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { return f(pgxExecer{tx}) })
	}}
	return boundHandle{"pool", "`BoundPool`", plain, bound, newGuard(store, func(tx pgx.Tx) execer { return pgxExecer{tx} })}
}

// boundHandles measures a first request through each bound handle, the handle outside a request, and long requests.
func boundHandles(ctx context.Context, l *lab) string {
	d := l.newDatabase(ctx)
	db, pool := d.openBoundDB(), d.openBoundPool(ctx)
	variants := slices.Concat(
		db.variants("`*sql.DB`", goal{must: 0.80, aim: 0.90}, goal{must: 0.75, aim: 0.90}),
		pool.variants("pgx", goal{}, goal{}))
	for _, v := range variants {
		v.reset = d.empty
	}
	samples, shares := d.race(ctx, variants)
	t, targets := newTable(speedColumns...), newTargets()
	for i, v := range variants {
		t.add(speedCells(v, samples[i], shares[i])...)
		targets.atLeast(v.name, median(shares[i]), v.goal)
	}
	return t.String() + "\n" + d.longRequests(ctx, db, pool) + l.footnote() + targets.String()
}

// variants returns first requests as shares of the limit, and the handle with no guard as a share of the plain pool.
func (h boundHandle) variants(driver string, byTx, byHandle goal) []*variant {
	limit, bare := "limit-"+h.id, "bare-"+h.id
	oneStatement := handle(func(ctx context.Context, o order) error { return h.bound.save(ctx, h.bound, o) })
	return []*variant{
		{id: limit, name: "The limit, " + driver, pool: h.plain, handler: h.plain.limit(), base: limit},
		{id: "tx-" + h.id, name: "`guard.Tx`, " + driver, pool: h.plain, handler: h.plain.guarded(h.guard), base: limit, goal: byTx},
		{id: "begin-" + h.id, name: h.name + ", Begin and Commit", pool: h.bound, handler: h.guard.wrap(h.bound.bare()), base: limit, goal: byHandle},
		{id: "exec-" + h.id, name: h.name + ", one statement", pool: h.bound, handler: h.guard.wrap(oneStatement), base: limit, goal: byHandle},
		{id: bare, name: "No guard, plain " + driver, pool: h.plain, handler: h.plain.bare(), base: bare},
		{id: "outside-" + h.id, name: "No guard, " + h.name, pool: h.bound, handler: h.bound.bare(), base: bare, goal: goal{must: 0.95, aim: 0.95}},
	}
}

// longRequests times the statements of short and long requests, while other connections read the table that they write.
func (d *database) longRequests(ctx context.Context, db, pool boundHandle) string {
	type row struct {
		name       string
		statements int
		guard      *guard
		save       func(context.Context, order) error
	}
	var rows []row
	add := func(name string, g *guard, save func(context.Context, order) error) {
		rows = append(rows, row{name, 10, g, save}, row{name, 1000, g, save})
	}
	add("`guard.Tx`, `*sql.DB`", db.guard, func(ctx context.Context, o order) error { return db.plain.saveUnder(ctx, db.guard, o) })
	for _, h := range []boundHandle{db, pool} {
		add(h.name, h.guard, func(ctx context.Context, o order) error { return h.bound.save(ctx, h.bound, o) })
	}
	others := d.open(ctx, routePgx, poolSize, direct)
	samples := alternate(d.rounds, len(rows), func(i int) sample {
		return d.longRound(ctx, others, rows[i].guard, rows[i].statements, rows[i].save)
	})
	t := newTable("Request", "INSERTs", "µs for each", "Against 10", "Others' reads/s", "Against 10")
	for i, r := range rows {
		short := samples[i-i%2]
		t.add(r.name, whole(float64(r.statements)),
			whole(medianOf(samples[i], p50)*1000), fixed(median(ratios(samples[i], short, p50)), 2),
			whole(medianOf(samples[i], rate)), fixed(median(ratios(samples[i], short, rate)), 2))
	}
	return t.String()
}

// longRound returns the median time of a statement, without its request's begin and commit, and the rate of the others' reads.
func (d *database) longRound(ctx context.Context, others *pool, g *guard, statements int, save func(context.Context, order) error) sample {
	const readers = 4
	d.empty(ctx)
	var times []float64
	var saved atomic.Int64
	v := &variant{id: "long", handler: g.wrap(repeating(statements, &saved, &times, save))}
	load(ctx, v, 1, lasting(d.length/8))
	times = nil

	var reads atomic.Int64
	var stop atomic.Bool
	var group errgroup.Group
	defer stop.Store(true)
	began := time.Now()
	for range readers {
		group.Go(func() error {
			// The newest row is uncommitted, so each read has to ask about the transaction that wrote it.
			for again := true; again; again = !stop.Load() {
				reads.Add(1)
				if err := others.exec(ctx, "SELECT amount FROM orders WHERE id = (SELECT last_value FROM orders_id_seq)"); err != nil {
					return err
				}
			}
			return nil
		})
	}
	load(ctx, v, 1, lasting(d.length))
	s := sample{p50: median(times), rate: float64(reads.Load()) / time.Since(began).Seconds()}
	stop.Store(true)
	check(group.Wait())
	if got := d.number(ctx, "SELECT count(*) FROM orders"); int64(got) != saved.Load() {
		check(fmt.Errorf("requests of %d statements left %d orders, not %d", statements, got, saved.Load()))
	}
	return s
}

// repeating is a handler for one caller, which saves its order n times and notes the mean time of that.
func repeating(n int, saved *atomic.Int64, times *[]float64, save func(context.Context, order) error) http.Handler {
	return handle(func(ctx context.Context, o order) error {
		began := time.Now()
		for range n {
			if err := save(ctx, o); err != nil {
				return err
			}
			saved.Add(1)
		}
		*times = append(*times, millis(time.Since(began))/float64(n))
		return nil
	})
}
