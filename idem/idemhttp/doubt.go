package idemhttp

import (
	"encoding/json"
	"errors"
	"net/http"
)

// shouldRetryHeader is "true" or "false" when Stripe's API knows whether another attempt can help.
const shouldRetryHeader = "Stripe-Should-Retry"

func replayed(res *http.Response) bool { return res.Header.Get("Idempotent-Replayed") == "true" }

// problemCode returns the code of a guard's refusal, or "" for any other body.
func problemCode(body []byte) string {
	var problem struct{ Code string }
	if json.Unmarshal(body, &problem) != nil {
		return ""
	}
	return problem.Code
}

// asksForRetry tells a refusal for now from an answer, such as the application's own 409.
func asksForRetry(res *http.Response, code string) bool {
	if replayed(res) || res.StatusCode < http.StatusBadRequest {
		return false
	}
	if res.Header.Get(shouldRetryHeader) == "true" {
		return true
	}
	switch res.StatusCode {
	case http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return true
	case http.StatusConflict, http.StatusTooManyRequests:
		return code == "request_in_flight" || res.Header.Get("Retry-After") != ""
	default:
		return false
	}
}

// doubtful reports whether a response that follows an attempt with an unknown outcome may come from something that
// never looked at the key, such as a proxy or a login page. diverted says that a redirect has come in between.
func (a attempt) doubtful(diverted bool) bool {
	switch {
	case replayed(a.response), a.status == http.StatusGone && a.code == "response_not_stored":
		return false // The server has found the key's answer.
	case a.status >= http.StatusInternalServerError:
		return false // It claims no outcome.
	case keepsMethod(a.status):
		return a.response.Header.Get("Location") == "" // With a target, the doubt passes to the request that follows.
	default:
		return diverted || a.status >= http.StatusMultipleChoices
	}
}

var (
	errTurnedAway = errors.New("the server has turned the request away")
	errNoReplay   = errors.New("asking again brought no replay")
)

// doubtObstacle returns why another attempt would not settle a doubtful status, or nil. doubts counts such responses so far.
//
// A doubtful response may be the true answer, if the earlier attempts never ran. The server
// has then saved it, so one more attempt gets it again, marked as a replay.
func doubtObstacle(status, doubts int) error {
	switch status {
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusRequestTimeout, http.StatusTooManyRequests:
		return errTurnedAway // Servers do not save these.
	case http.StatusConflict:
		return nil // Many servers answer so for as long as the earlier attempt runs.
	}
	if doubts > 1 {
		return errNoReplay
	}
	return nil
}
