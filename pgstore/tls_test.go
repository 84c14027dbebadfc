package pgstore_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"github.com/onceward/onceward/idem"
	"github.com/onceward/onceward/internal/testrig/testdb"
	"github.com/onceward/onceward/internal/testrig/testhttp"
	"github.com/onceward/onceward/pgstore"
)

// selfSigned returns a certificate for 127.0.0.1 with its key. It serves as the server's, the client's and the authority's.
func selfSigned(t *testing.T) string {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = "postgres"
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})) +
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))
}

func TestNewSQLServesAPoolThatDemandsAllOfItsServer(t *testing.T) {
	t.Parallel()
	server := testdb.StartPostgres(t, testdb.Options{})
	dsn := server.Database()
	pool := shop(t, dsn)
	must(t, exec(t.Context(), pool, "ALTER USER postgres PASSWORD 'onceward'"))
	pool.Reset()

	server.Stop()
	server.WriteFile("tls.pem", selfSigned(t))
	server.WriteFile("data/pg_hba.conf", "hostssl all all all scram-sha-256 clientcert=verify-full\nhostnossl all all all trust\n")
	file := filepath.Join(server.Dir(), "tls.pem")
	server.Settings = []string{"ssl=on", "ssl_cert_file=" + file, "ssl_key_file=" + file, "ssl_ca_file=" + file}
	server.Start()

	for name, value := range map[string]string{
		"sslmode": "verify-full", "sslrootcert": file, "sslcert": file, "sslkey": file, "sslcertmode": "require",
		"channel_binding": "require", "require_auth": "scram-sha-256", "target_session_attrs": "primary",
	} {
		dsn = with(dsn, name, value)
	}
	store := pgstore.NewSQL(openDB(t, dsn, 2))
	must(t, store.Check(t.Context()))
	h := testhttp.InTx(testhttp.Guard(t, store, idem.Config{}), orderSQL)
	testhttp.Want(t, testhttp.Post(h, "a"), http.StatusCreated, false)
	testhttp.Want(t, testhttp.Post(h, "a"), http.StatusCreated, true)
	wantOrders(t, pool, 1)
}
