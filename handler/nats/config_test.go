package nats_test

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nkeys"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/linkset-gw/linkset/handler"
	"github.com/linkset-gw/linkset/handler/handlertest"
	"github.com/linkset-gw/linkset/handler/nats"
)

const secret = "hunter2"

func writeFile(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestBadConfigNamesTheKeyAndNoSecret(t *testing.T) {
	junk := writeFile(t, []byte(secret))
	for _, c := range []struct {
		key    string
		config nats.Config
	}{
		{"url", nats.Config{URL: "nats://user:" + secret + "@"}},
		{"url", nats.Config{URL: "nats://user:" + secret + "%zz@127.0.0.1"}},
		{"url", nats.Config{URL: "nats://user:1/" + secret + "@127.0.0.1"}},
		{"url", nats.Config{URL: "nats://user:" + secret + ",x@127.0.0.1"}},
		{"url", nats.Config{URL: "nats://" + secret + ",x@127.0.0.1"}},
		{"url", nats.Config{URL: "http://" + secret + "@127.0.0.1"}},
		{"gateway", nats.Config{Gateway: "a.b"}},
		{"gateway", nats.Config{Gateway: "a 1\r\nPUB >"}},
		{"stream", nats.Config{Stream: "*"}},
		{"as.0", nats.Config{AS: []string{">"}}},
		{"as.1", nats.Config{AS: []string{"hlr", "hlr"}}},
		{"password", nats.Config{Password: secret}},
		{"credentials", nats.Config{Credentials: secret}},
		{"credentials", nats.Config{Credentials: junk}},
		{"nkey", nats.Config{NKey: junk}},
		{"tls", nats.Config{TLS: nats.TLS{Cert: junk}}},
		{"tls.ca", nats.Config{TLS: nats.TLS{CA: junk}}},
		{"tls.key", nats.Config{TLS: nats.TLS{Cert: junk, Key: secret}}},
		{"tls.cert", nats.Config{TLS: nats.TLS{Cert: junk, Key: junk}}},
	} {
		_, err := nats.New(c.config)
		shown := fmt.Sprintf("%v %v %+v %#v %s", err, c.config, &c.config, c.config, c.config)
		if !strings.HasPrefix(shown, "nats: "+c.key+": ") || strings.Contains(shown, secret) || strings.Contains(shown, "\n") {
			t.Errorf("%s: %s", c.key, shown)
		}
	}
}

// selfSigned returns the files of a certificate for either end, and its key.
func selfSigned(t *testing.T) (cert, key string) {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.ParseIP(loopback)},
		IsCA: true, BasicConstraintsValid: true,
	}
	write := func(kind string, der []byte) string {
		return writeFile(t, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return write("CERTIFICATE", must(x509.CreateCertificate(nil, template, template, public, private))),
		write("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(private)))
}

// signed returns a JWT with the given "nats" claim.
func signed(issuer, subject nkeys.KeyPair, claim string) string {
	encode := base64.RawURLEncoding.EncodeToString
	body := fmt.Sprintf(`{"iss":%q,"sub":%q,"nats":{"version":2,%s}}`, must(issuer.PublicKey()), must(subject.PublicKey()), claim)
	text := encode([]byte(`{"typ":"JWT","alg":"ed25519-nkey"}`)) + "." + encode([]byte(body))
	return text + "." + encode(must(issuer.Sign([]byte(text))))
}

// startWithOperator returns a server that wants a .creds file, and the file.
func startWithOperator(t *testing.T, user nkeys.KeyPair) (*server, string) {
	const unlimited = `"subs":-1,"data":-1,"payload":-1`
	operator, account := must(nkeys.CreateOperator()), must(nkeys.CreateAccount())
	s := startServer(t, fmt.Sprintf("operator: %q\nresolver: MEMORY\nresolver_preload: {%q: %q}",
		signed(operator, operator, `"type":"operator"`), must(account.PublicKey()),
		signed(operator, account, `"type":"account","limits":{"conn":-1,`+unlimited+`}`)))
	const block = "-----BEGIN %[1]s-----\n%[2]s\n------END %[1]s------\n\n"
	return s, writeFile(t, []byte(fmt.Sprintf(block, "NATS USER JWT", signed(account, user, `"type":"user",`+unlimited))+
		fmt.Sprintf(block, "USER NKEY SEED", must(user.Seed()))))
}

func TestCredentialsWorkAndNeverShow(t *testing.T) {
	cert, key := selfSigned(t)
	otherCert, _ := selfSigned(t)
	user := must(nkeys.CreateUser())
	byPassword := startServer(t, "authorization { user: gw, password: "+secret+" }")
	byToken := startServer(t, "authorization { token: "+secret+" }")
	byKey := startServer(t, "authorization { users: [{nkey: "+must(user.PublicKey())+"}] }")
	byCert := startServer(t, fmt.Sprintf("tls { cert_file: %q, key_file: %q, ca_file: %[1]q, verify: true, timeout: 20 }", cert, key))
	byJWT, creds := startWithOperator(t, user)
	type env = map[string]string
	for name, c := range map[string]struct {
		config  nats.Config
		env     env
		problem string
	}{
		"password":          {config: nats.Config{URL: byPassword.url(), User: "gw", Password: secret}},
		"password in URL":   {config: nats.Config{URL: "nats://gw:" + secret + "@" + byPassword.addr()}},
		"password from env": {env: env{"NATS_URL": byPassword.url(), "NATS_USER": "gw", "NATS_PASSWORD": secret}},
		"file before env":   {config: nats.Config{URL: byToken.url(), Token: secret}, env: env{"NATS_TOKEN": "wrong"}},
		"token in URL":      {config: nats.Config{URL: secret + "@" + byToken.addr()}},
		"nkey":              {config: nats.Config{URL: byKey.url(), NKey: writeFile(t, must(user.Seed()))}},
		"creds":             {config: nats.Config{URL: byJWT.url(), Credentials: creds}},
		"TLS":               {config: nats.Config{URL: byCert.url(), TLS: nats.TLS{CA: cert, Cert: cert, Key: key}}},
		"TLS from env":      {env: env{"NATS_URL": byCert.url(), "NATS_CA": cert, "NATS_CERT": cert, "NATS_KEY": key}},
		"wrong password":    {config: nats.Config{URL: "nats://gw:" + secret + "x@" + byPassword.addr()}, problem: "authorization"},
		"wrong token":       {config: nats.Config{URL: byToken.url(), Token: secret + "x"}, problem: "authorization"},
		"wrong CA":          {config: nats.Config{URL: byCert.url(), TLS: nats.TLS{CA: otherCert, Cert: cert, Key: key}}, problem: "certificate"},
		"server lacks TLS":  {config: nats.Config{URL: byToken.url(), Token: secret, TLS: nats.TLS{CA: cert}}, problem: "secure"},
	} {
		t.Run(name, func(t *testing.T) {
			for name, value := range c.env {
				t.Setenv(name, value)
			}
			core, log := observer.New(zap.DebugLevel)
			h, n := must(nats.New(c.config)), handlertest.New(t)
			n.Endpoint(handlertest.Config{Handlers: []handler.Handler{h}, Logger: zap.New(core)})
			n.Await(func() bool {
				return log.Len() > 0 && (status(h, "state") == "connected") == (c.problem == "") &&
					strings.Contains(strings.ToLower(status(h, "problem")), c.problem)
			})
			n.Close()
			if shown := fmt.Sprint(h.Report(), log.All()); strings.Contains(shown, secret) || !strings.Contains(shown, loopback) {
				t.Errorf("shown: %s", shown)
			}
		})
	}
}
