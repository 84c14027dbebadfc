// Package formats has only tests. They hold the stored formats still: against
// docs/protocol.md, and against rows that an earlier release wrote.
package formats
