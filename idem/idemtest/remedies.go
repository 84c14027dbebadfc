package idemtest

// What each kind of failure most likely means, and what to do about it.
const (
	remedyFails = "Make the operation succeed first. " +
		"Never commit the guard's transaction yourself, and return a Call's definite answer, such as a declined card, as a value. " +
		"In Do, call idem.Reject before returning an error that is a definite refusal."

	remedyCallError = "After a Call's error its outcome is unknown, so no answer is stored, no undo runs, and AtMostOnce halts the key. " +
		"Return a definite answer, such as a declined card, as a value, and refuse the request after the Call."

	remedyUndos = "Undos run only when the key finishes with a failure, and by default a 401, 403, 408, 409, 425 or 429 leaves it open to a retry. " +
		"Refuse with a final status, such as 422, or let Config.FinalStatus accept this one."

	remedyNoGuard = "The request must pass authentication and reach Guard.Wrap or Do with a new key, also where Config.Key looks for one. " +
		"Middleware on the way must derive its context from the request's, and not replace it or send the request over a network."

	remedyNothing = "Send a request that has effects, and let effects count what it does: rows, charges, mails. " +
		"Count a refund or another undo as one more effect, and do not subtract it."

	remedyAlike = "Each operation must be new, and like the others. Give it its own key and ids, also where Config.Key looks for one, " +
		"and give another system the key that Call passes, not one that operations share."

	remedyNewKey = "Config.Scope, Config.Key and the arguments of Do must give the same for every duplicate. " +
		"Take them from the caller's account and the request, not from a clock, a random number or a token that changes."

	remedyReplay = "Something has an effect on every request, even one that is replayed. Move it from outer middleware, or from around Do, " +
		"to inside the guard. After NoStore the handler runs again, so put its effects in a Step or a Call."

	remedyAnswers = "A duplicate must get the stored answer. Make the answer inside the guard, keep the input of Do and " +
		"Config.Fingerprint the same for every duplicate, and keep Config.TTL longer than the retries."

	remedyRepeated = "Something since %s took effect at once, and was repeated. " +
		"Write through guard.Tx, a Step's transaction, or a bound handle with the request's context and without idem.Outside. " +
		"Reach another system in a Call, with its key, or Stage a job. Give each Step and Call the same name on every attempt."

	remedyCallKey = "A Call's function runs again after a crash, so the other system must drop the repeat. " +
		"Pass it the key that the function is given, and nothing that is made anew. If it takes no key, set Config.AtMostOnce. " +
		"Write to your own database in a Step, not in a Call."

	remedyLost = "The retry skipped something that the cut had prevented. A crash loses AfterCommit functions and goroutines, so Stage a job instead. " +
		"A finished Step or Call does not run again, so return what later code needs as its result, in exported fields."

	remedyRetry = "A retry runs the handler from the top, and must get past what the first attempt did. Move a check that the first attempt's " +
		"writes would fail into their Step. Put in a Step what must not change, such as a time or a random id, and use only its result."

	remedyCompleter = "The completer's request has no credentials and few headers. Authentication must accept the scope that idem.Resumed gives, " +
		"and Config.SaveHeaders must name any other header that the handler needs."

	remedyNoUser = "The completer may have run the handler with no user: take the user from the scope that idem.Resumed gives. If that is done, the cause is another.\n"

	remedyReject = "The completer's request may be refused only because it has no credentials, so its 4xx is not final by itself. " +
		"Call idem.Reject with a final status for a definite refusal. Until the key finishes, its undos do not run."

	remedyRedirect = "The completer's request may be redirected only because it has no credentials, so after the last Step or Call its 3xx is never final. " +
		"Answer with a 2xx, or leave this route to its client's retry, and check it without ByCompleter."

	remedyHung = "A cut ends the handler's goroutine and runs only its deferred functions. " +
		"Release each lock, semaphore and connection with defer, in middleware too."

	remedyRace = "Something outside the guard looks first and acts afterwards, so two duplicates can both act. Move it inside the guard."
)
