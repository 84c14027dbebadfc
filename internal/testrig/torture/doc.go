// Package torture tests the promise under faults. It holds only tests.
//
// Three replicas of a money-transfer service run as processes, each behind its
// own proxy to the database. Clients retry, duplicate and abandon requests while
// faults strike. A checker then compares the database, a stand-in payment
// provider and what the clients were told, and reads the replicas' logs. A
// first, calm round has only orderly restarts, so nothing excuses a failure.
//
// A third of the requests go to handlers that use a bound handle.
//
// A short slice runs with the other tests. The build tag torture adds the long
// run, on Postgres, PgBouncer, MariaDB and MySQL, and the clusters: a standby,
// Galera and Group Replication.
//
// ONCEWARD_TORTURE_SEED repeats a run's requests and faults, though not their
// timing. ONCEWARD_TORTURE_PERCENT scales the long run and the clusters.
// ONCEWARD_TORTURE_REQUESTS instead sets the least that the long run must serve,
// with a fault for every 200.
package torture
