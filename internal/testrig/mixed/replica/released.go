//go:build released

package main

import "github.com/onceward/onceward/idem"

var windowed idem.Config

func isRejected(error) bool { return false }
