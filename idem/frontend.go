package idem

import (
	"net/http"
	"net/url"

	"github.com/onceward/onceward/internal/frontend"
)

// hook is an alias, so that the field which embeds it is not exported.
type hook = frontend.Hook

// forFrontEnd returns what a front end in a subpackage shares with the one for HTTP.
func (c *core) forFrontEnd() frontend.Guard {
	return frontend.Guard{
		Engine:     c.engine,
		RequireKey: c.RequireKey, ReplayCookies: c.ReplayCookies, SaveHeaders: c.SaveHeaders, MaxRequestBytes: c.MaxRequestBytes,
		KeptBy: c.keptBy, Report: c.report, WarnOfRoute: c.warnOfRoute, WarnOfScope: c.warnOfScope,
		StoredKey: func(key, path string) string {
			if c.PerRoute {
				return routedKey(key, http.MethodPost, &url.URL{Path: path})
			}
			return key
		},
		Refusal: func(err error) frontend.Refusal {
			r := refusalFor(err)
			return frontend.Refusal{Status: r.status, Retry: r.retry, Code: r.code, Detail: r.detail}
		},
	}
}
