// Package release checks the module as its users get it. It has only tests.
//
// Those that build from outside the checkout take minutes, so they have the build tag release:
// run them with make release-check. They test HEAD, not the working tree.
package release
