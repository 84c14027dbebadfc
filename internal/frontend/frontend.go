// Package frontend lets a subpackage of idem be a front end of a guard, with no addition to its API.
package frontend

import (
	"context"
	"net/http"
	"time"

	"github.com/onceward/onceward/internal/lifecycle"
)

// Guard is what a front end needs of an idem.Guard. Its functions are those of the HTTP front end.
type Guard struct {
	Engine *lifecycle.Engine

	RequireKey, ReplayCookies bool
	SaveHeaders               []string
	MaxRequestBytes           int64

	// StoredKey applies Config.PerRoute to the key of a POST.
	StoredKey func(key, path string) string
	// KeptBy fails if joining an outer guard would lose one of this one's protections.
	KeptBy      func(outer *lifecycle.Engine) error
	Refusal     func(error) Refusal
	Report      func(ctx context.Context, t *lifecycle.Task, began time.Time, status int, replayed bool, err error)
	WarnOfRoute func(*http.Request, *lifecycle.Attempt)
	WarnOfScope func(context.Context, *http.Request, error)
}

// Refusal is how HTTP answers one of the guard's errors.
type Refusal struct {
	Status       int
	Retry        bool
	Code, Detail string
}

// Hook is embedded in idem.Guard. It promotes nothing that another package can name.
type Hook struct{ get func() Guard }

// NewHook returns a hook through which [Of] calls get.
func NewHook(get func() Guard) Hook { return Hook{get} }

func (h Hook) frontend() Guard { return h.get() }

// Of opens an idem.Guard.
func Of(g interface{ frontend() Guard }) Guard { return g.frontend() }
