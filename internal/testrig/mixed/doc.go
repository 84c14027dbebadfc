// Package mixed runs each release and the working tree on one database, as a deploy does. It has only tests.
//
// They build the program in replica with each version. That needs the git history, so they
// have the build tag mixed: run them with make test-mixed.
package mixed
