// Package shopent is an application's client for its orders, which ent generated.
package shopent

//go:generate go run -mod=mod entgo.io/ent/cmd/ent generate ./schema
