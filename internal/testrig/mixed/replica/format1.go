//go:build format1

package main

import (
	"context"
	"errors"
	"net/http"

	"github.com/onceward/onceward/idem"
)

var windowed idem.Config

func isRejected(error) bool { return false }

func addUndo(context.Context) {}

func (*service[Tx]) stageChain(http.ResponseWriter, *http.Request) error {
	return errors.ErrUnsupported
}
