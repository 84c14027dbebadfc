package main

import (
	"context"
	"encoding/base64"
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"

	"github.com/onceward/onceward/idem/keyring"
	"github.com/onceward/onceward/idem/operator"
)

const keyringVariable = "ONCEWARD_KEYRING"

const cancelHelp = `A retry then gets a 422, and the application's janitor delivers the undos, last first.
For an encrypted key, set ` + keyringVariable + ` to ID:SECRET, with the secret in base64 and a comma
between keys. The first one encrypts.

`

func keysCancel(s *session, flags *flag.FlagSet) action {
	yes := flags.Bool("yes", false, "cancel although a Call's outcome is unknown")
	return func(ctx context.Context, args []string) error {
		if len(args) != 2 {
			return errNameAKey
		}
		if err := s.open(false); err != nil {
			return err
		}
		done, err := s.op.CancelKey(ctx, args[0], args[1], operator.CancelOptions{Force: *yes})
		switch {
		case errors.Is(err, operator.ErrOutcomeUnknown):
			return fmt.Errorf("%w; find out, undo it by hand if it did, and add -yes", err)
		case err != nil:
			return errors.Join(err, keyringHint(err))
		case len(done.Undos) == 0:
			return report(s, done, line("Cancelled. It had no undos."))
		default:
			return report(s, done, line("Cancelled. Undos staged: %s.", strings.Join(done.Undos, ", ")))
		}
	}
}

func keyringHint(err error) error {
	if strings.Contains(err.Error(), "Config.Keyring") {
		return errors.New("the command takes its keyring from " + keyringVariable)
	}
	return nil
}

// keyringFromEnv returns nil if there is none. No error quotes the variable.
func keyringFromEnv() (ring *keyring.Ring, err error) {
	var keys []keyring.Key
	for item := range strings.FieldsFuncSeq(os.Getenv(keyringVariable), func(r rune) bool { return r == ',' }) {
		item = strings.TrimSpace(item)
		colon := strings.LastIndex(item, ":")
		secret, err := base64.StdEncoding.DecodeString(item[colon+1:])
		if colon < 0 || err != nil {
			return nil, usageError(fmt.Sprintf("key %d of %s is not ID:SECRET, with the secret in base64", len(keys)+1, keyringVariable))
		}
		keys = append(keys, keyring.Key{ID: item[:colon], Secret: secret})
	}
	if len(keys) > 0 {
		if ring, err = keyring.New(keys[0], keys[1:]...); err != nil {
			err = usageError(keyringVariable + ": " + err.Error())
		}
	}
	return ring, err
}
