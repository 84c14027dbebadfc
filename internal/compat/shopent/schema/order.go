// Package schema describes the application's one entity to ent.
package schema

import (
	"entgo.io/ent"
	"entgo.io/ent/schema/field"
)

// Order is a row of orders.
type Order struct{ ent.Schema }

// Fields returns its columns, but for the id.
func (Order) Fields() []ent.Field { return []ent.Field{field.String("item")} }
