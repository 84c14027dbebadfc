//go:build mixed

package mixed

import (
	"net/http"
	"strings"
	"sync"
)

// visit is a replica's word that a key's work has reached a point.
type visit struct{ who, key, point, detail string }

// partner is the other system. It records every visit, and lets it pass unless a test has planned otherwise.
type partner struct {
	mu     sync.Mutex
	visits []visit
	plans  map[[2]string]http.HandlerFunc
}

func (p *partner) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	v := visit{r.FormValue("who"), r.FormValue("key"), r.FormValue("point"), r.FormValue("detail")}
	p.mu.Lock()
	p.visits = append(p.visits, v)
	plan := p.plans[[2]string{v.key, v.point}]
	delete(p.plans, [2]string{v.key, v.point})
	p.mu.Unlock()
	if plan != nil {
		plan(w, r)
	}
}

func (p *partner) plan(key, point string, f http.HandlerFunc) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.plans[[2]string{key, point}] = f
}

// refuse answers the next visit to a point with a status.
func (p *partner) refuse(key, point string, status int) {
	p.plan(key, point, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) })
}

// hold keeps the next visit to a point waiting, until it is let go or its replica dies.
func (p *partner) hold(key, point string) (reached <-chan struct{}, letGo func()) {
	arrived, gone := make(chan struct{}), make(chan struct{})
	p.plan(key, point, func(_ http.ResponseWriter, r *http.Request) {
		close(arrived)
		select {
		case <-gone:
		case <-r.Context().Done():
		}
	})
	return arrived, func() { close(gone) }
}

// saw returns who reached a point, in order, and how many different Call keys or job ids they brought.
func (p *partner) saw(key, point string) (who string, details int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var names []string
	distinct := map[string]bool{}
	for _, v := range p.visits {
		if v.key == key && v.point == point {
			names, distinct[v.detail] = append(names, v.who), true
		}
	}
	return strings.Join(names, ", "), len(distinct)
}
