package quick

import "slices"

// The conformance suite's topics, by what can break them. Each store's suite_test.go has a table that gives one of these to a setting.
var (
	// ServerTopics depend on how the server is set up, such as on its isolation level.
	ServerTopics = []string{"contract", "isolation"}
	// DriverTopics also has those that depend on how a pool is opened.
	DriverTopics = slices.Concat(ServerTopics, []string{"outcomes", "races", "steps"})
	// MostTopics also has those that are policy over the same statements, so one setting of each engine runs them.
	MostTopics = slices.Concat(DriverTopics, []string{
		"completer", "crashes", "cuts", "deliveries", "do", "http", "leases", "model", "nesting", "network",
		"queue", "refusals", "results", "secrets", "shutdown", "sweeps", "undos", "waiting",
	})
)
