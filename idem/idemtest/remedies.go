package idemtest

// What each kind of failure most likely means, and what to do about it.
const (
	remedyFails = "Make the operation succeed first. " +
		"Never commit the guard's transaction yourself, and return a Call's definite answer, such as a declined card, as a value."

	remedyNoGuard = "The request must pass authentication and reach Guard.Wrap or Do with a new key, also where Config.Key looks for one. " +
		"Middleware on the way must derive its context from the request's, and not replace it or send the request over a network."

	remedyNothing = "Make the request one that succeeds, and let effects count what it does: rows, charges, mails."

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

	remedyRace = "Something outside the guard looks first and acts afterwards, so two duplicates can both act. Move it inside the guard."
)
