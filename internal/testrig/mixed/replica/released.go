//go:build released

package main

import (
	"context"

	"github.com/onceward/onceward/idem"
)

var windowed idem.Config

func isRejected(error) bool { return false }

func addUndo(context.Context) {}
