package lifecycle

// Progress returns [Facts.HasSteps] and [Facts.CallFailed] as they are now, for a front end that must judge an error.
func (a *Attempt) Progress() (hasSteps, callFailed bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.steps.saved) > 0, a.steps.callFailed
}
