// Package rpccode says which HTTP status an RPC's code is judged as, for glue.RPC and the gRPC interceptor alike.
package rpccode

import "net/http"

// Status takes gRPC's number for a code, or Connect's name.
func Status(code string) int {
	switch code {
	case "0":
		return http.StatusOK
	case "3", "invalid_argument", "9", "failed_precondition", "11", "out_of_range":
		return http.StatusBadRequest
	case "5", "not_found":
		return http.StatusNotFound
	case "6", "already_exists", "10", "aborted":
		return http.StatusConflict
	case "7", "permission_denied":
		return http.StatusForbidden
	case "16", "unauthenticated":
		return http.StatusUnauthorized
	case "8", "resource_exhausted":
		return http.StatusTooManyRequests
	case "1", "canceled":
		return 499 // As Connect sends it.
	default:
		return http.StatusInternalServerError
	}
}

// MayStore reports whether an error that is judged as status may finish its key.
func MayStore(status int) bool {
	return status == http.StatusBadRequest || status == http.StatusNotFound || status == http.StatusConflict
}
