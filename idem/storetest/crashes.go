package storetest

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/idem/backend"
)

// The environment of a process that is to be killed.
const (
	victimDSN  = "ONCEWARD_STORETEST_DSN"
	victimPlan = "ONCEWARD_STORETEST_PLAN"
	victimSays = "storetest victim: "
)

// beVictim serves the key "k", and stops at the planned point until its input closes.
func beVictim(e *env) {
	stop := func(text string) {
		_, _ = fmt.Fprintln(os.Stdout, victimSays+text)
		_, _ = io.Copy(io.Discard, os.Stdin)
	}
	plan := os.Getenv(victimPlan)
	got := e.serve(idem.Config{AtMostOnce: plan == "at most once", Detached: plan == "detached"}, func(c *call) {
		switch plan {
		case "before the write":
			stop("")
			order(c)
		case "in the call":
			_, err := c.step("step k")
			e.check(err)
			_, err = idem.Call(c.ctx, "charged", func(_ context.Context, key string) (string, error) {
				stop(key)
				return key, nil
			})
			c.answer(err)
		default:
			order(c)
			stop("")
		}
	}).post("k")
	_, _ = fmt.Fprintln(os.Stdout, victimSays+got.body)
}

type victim struct {
	e     *env
	cmd   *exec.Cmd
	input io.Closer
	lines *bufio.Scanner
}

func (e *env) victim(plan string) *victim {
	e.Helper()
	binary, err := os.Executable()
	e.must(err)
	only := "^" + strings.ReplaceAll(regexp.QuoteMeta(e.suite), "/", "$/^") + "$"
	v := &victim{e: e, cmd: exec.CommandContext(e.Context(), binary, "-test.run", only)} //nolint:gosec // The test's own binary.
	v.cmd.Env = append(os.Environ(), victimDSN+"="+e.dsn, victimPlan+"="+plan)
	v.cmd.Stderr = os.Stderr
	input, err := v.cmd.StdinPipe()
	output, err2 := v.cmd.StdoutPipe()
	e.must(errors.Join(err, err2))
	e.must(v.cmd.Start())
	e.Cleanup(v.kill)
	v.input, v.lines = input, bufio.NewScanner(output)
	return v
}

// hear returns what the victim says next.
func (v *victim) hear() string {
	v.e.Helper()
	var other []string
	for v.lines.Scan() {
		if text, ok := strings.CutPrefix(v.lines.Text(), victimSays); ok {
			return text
		}
		other = append(other, v.lines.Text())
	}
	v.e.Fatalf("the process ended early: %s", strings.Join(other, "\n"))
	return ""
}

func (v *victim) kill() {
	_ = v.cmd.Process.Kill()
	_ = v.cmd.Wait()
}

var crashCases = cases{
	"a kill between the write and the response leaves nothing": func(e *env) {
		v := e.victim("after the write")
		v.hear()
		v.kill()
		e.serve(idem.Config{}, order).settle("k").fresh(201)
		e.wantEffects("k", 1)
	},

	"a kill in a Call is resumed after the lease, with the same key": func(e *env) {
		v := e.victim("in the call")
		sent := v.hear()
		v.kill()
		a := e.serve(idem.Config{}, func(c *call) {
			_, err := c.step("step k")
			key, err2 := c.remote("charged", func(context.Context) error { return nil })
			equal(e, "the Call's key", key, sent)
			c.answer(errors.Join(err, err2, c.write("k")))
		})
		a.post("k").inFlight()
		e.lapseLeases()
		a.post("k").fresh(201)
		e.wantOneRide("k")
	},

	"a kill under AtMostOnce halts the key": func(e *env) {
		v := e.victim("at most once")
		v.hear()
		v.kill()
		e.lapseLeases()
		a := e.serve(idem.Config{AtMostOnce: true}, order)
		a.settle("k").refused(500, "key_halted")
		equal(e, "the state", e.row("k").State, backend.Halted)
		equal(e, "runs", a.runs.Load(), 0)
	},

	"two processes commit one effect": func(e *env) {
		v := e.victim("before the write")
		v.hear()
		a := e.serve(idem.Config{}, order)
		if ours := a.post("k"); e.embedded() {
			ours.fresh(201)
		} else {
			ours.inFlight()
		}
		e.must(v.input.Close())
		theirs := v.hear()
		equal(e, "the body", a.post("k").want(201).body, theirs)
		e.wantEffects("k", 1)
	},
}
