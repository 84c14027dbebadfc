package idemhttp_test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"

	"github.com/onceward/onceward/idem/idemhttp"
)

// The server takes the order, and its answer is lost. The transport asks again with the same key.
func Example() {
	var orders sync.Map
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, known := orders.LoadOrStore(r.Header.Get("Idempotency-Key"), true); !known {
			panic(http.ErrAbortHandler)
		}
		fmt.Fprint(w, "order 1")
	}))
	defer server.Close()

	transport, err := idemhttp.New(idemhttp.Config{Hosts: []string{server.Listener.Addr().String()}})
	if err != nil {
		log.Print(err)
		return
	}
	client := &http.Client{Transport: transport}

	res, err := client.Post(server.URL+"/orders", "text/plain", strings.NewReader("tea"))
	if err != nil {
		log.Print(err) // An *idemhttp.Error has the key, and says whether the outcome is unknown.
		return
	}
	defer res.Body.Close()
	body, _ := io.ReadAll(res.Body)
	fmt.Println(res.StatusCode, string(body))
	// Output: 200 order 1
}
