package compat_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/gin-gonic/gin"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/glue"
	"github.com/onceward/onceward/idem/idemtest"
	"github.com/onceward/onceward/internal/compat/shopdb"
)

func TestIdemtestChecksGinHandlersThatPassTheirOwnContextDown(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	router := gin.New()
	router.Use(gin.Recovery())
	router.POST("/guarded", glue.Gin[*gin.Context](s.guard), func(c *gin.Context) { c.JSON(http.StatusCreated, s.order(c, t, "book")) })
	router.POST("/do", func(c *gin.Context) {
		id, err := idem.Do(c, s.guard, "shop", c.GetHeader("Idempotency-Key"), "book", func(ctx context.Context, item string) (int64, error) {
			return s.order(ctx, t, item), nil
		})
		if err != nil {
			c.AbortWithStatus(http.StatusServiceUnavailable)
			return
		}
		c.JSON(http.StatusCreated, id)
	})
	for _, path := range []string{"/guarded", "/do"} {
		idemtest.Check(t, router, func() *http.Request { return httptest.NewRequestWithContext(t.Context(), http.MethodPost, path, nil) }, func() int64 {
			n, err := shopdb.New(s.pool).CountOrders(t.Context(), "book")
			check(t, err)
			return n
		})
	}
}
