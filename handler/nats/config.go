package nats

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"

	natsgo "github.com/nats-io/nats.go"
)

// Config is the "nats" section of the gateway's file. A field that is empty
// takes the environment variable named beside it. Printing a Config shows no
// secret.
type Config struct {
	// URL lists servers, separated by commas (NATS_URL). The default is
	// nats://127.0.0.1:4222.
	URL string `yaml:"url"`
	// Gateway is our name in subjects, and must differ between the gateways on
	// one NATS system. The default is the host name.
	Gateway string `yaml:"gateway"`
	// JetStream holds each message until a stream has stored it.
	JetStream bool `yaml:"jetstream"`
	// Stream names the stream to create if none takes our subjects. The default
	// is LINKSET.
	Stream string `yaml:"stream"`
	// AS names the local M3UA application servers that workers serve. See
	// [Handler.ServeAS].
	AS []string `yaml:"as"`

	User     string `yaml:"user"`     // NATS_USER
	Password string `yaml:"password"` // NATS_PASSWORD
	Token    string `yaml:"token"`    // NATS_TOKEN
	// Credentials is the path of a .creds file (NATS_CREDS), and NKey that of a
	// seed (NATS_NKEY).
	Credentials string `yaml:"credentials"`
	NKey        string `yaml:"nkey"`
	TLS         TLS    `yaml:"tls"`
}

// TLS holds the paths of PEM files. Any of them makes TLS mandatory.
type TLS struct {
	// CA replaces the system's roots (NATS_CA).
	CA string `yaml:"ca"`
	// Cert and Key identify the gateway (NATS_CERT, NATS_KEY).
	Cert string `yaml:"cert"`
	Key  string `yaml:"key"`
}

// Format implements [fmt.Formatter], so that no verb shows a secret.
func (c Config) Format(f fmt.State, _ rune) {
	servers, _, _ := parseURLs(c.URL)
	fmt.Fprintf(f, "{servers:%v gateway:%q jetstream:%t as:%q}", servers, c.Gateway, c.JetStream, c.AS)
}

// keyError lets the reader of the config file point at a line.
type keyError struct{ key, problem string }

func (e *keyError) Error() string     { return "nats: " + e.key + ": " + e.problem }
func (e *keyError) KeyPath() []string { return strings.Split(e.key, ".") }
func (e *keyError) Problem() string   { return e.problem }

// settings is a complete and checked Config.
type settings struct {
	Config
	servers []string // the URLs, fit to be shown
	secrets []string
	options []natsgo.Option
}

func resolve(c Config) (*settings, error) {
	for name, field := range map[string]*string{
		"NATS_URL": &c.URL, "NATS_USER": &c.User, "NATS_PASSWORD": &c.Password, "NATS_TOKEN": &c.Token,
		"NATS_CREDS": &c.Credentials, "NATS_NKEY": &c.NKey,
		"NATS_CA": &c.TLS.CA, "NATS_CERT": &c.TLS.Cert, "NATS_KEY": &c.TLS.Key,
	} {
		*field = cmp.Or(*field, os.Getenv(name))
	}
	c.URL, c.Stream, c.AS = cmp.Or(c.URL, natsgo.DefaultURL), cmp.Or(c.Stream, "LINKSET"), slices.Clone(c.AS)
	if c.Gateway == "" {
		host, _ := os.Hostname() // without one, the fallback serves
		c.Gateway = cmp.Or(asToken(host), "gateway")
	}
	s := &settings{Config: c}
	var err error
	if s.servers, s.secrets, err = parseURLs(c.URL); err != nil {
		return nil, &keyError{"url", err.Error()}
	}
	s.secrets = append(s.secrets, c.Password, c.Token)
	return s, cmp.Or(s.checkNames(), s.loadCredentials())
}

func (s *settings) checkNames() error {
	check := func(key, name string) error {
		if name == "" || asToken(name) != name {
			return &keyError{key, fmt.Sprintf("%q cannot stand in a subject: use letters, digits, - and _", name)}
		}
		return nil
	}
	for i, name := range s.AS {
		key := fmt.Sprint("as.", i)
		if err := check(key, name); err != nil {
			return err
		}
		if slices.Index(s.AS, name) < i {
			return &keyError{key, fmt.Sprintf("%q is listed twice: remove one", name)}
		}
	}
	return cmp.Or(check("gateway", s.Gateway), check("stream", s.Stream))
}

// asToken replaces whatever could mean something in a subject.
func asToken(s string) string {
	return strings.Map(func(r rune) rune {
		if r == '_' || '0' <= r && r <= '9' || 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' {
			return r
		}
		return '-'
	}, s)
}

func (s *settings) loadCredentials() error {
	switch {
	case s.Password != "" && s.User == "":
		return &keyError{"password", "it needs a user: set user or NATS_USER"}
	case s.Credentials != "" && s.NKey != "":
		return &keyError{"nkey", "credentials hold a key of their own: set only one of the two"}
	case (s.TLS.Cert == "") != (s.TLS.Key == ""):
		return &keyError{"tls", "cert and key go together: set both or neither"}
	}
	s.options = append(s.options, natsgo.UserInfo(s.User, s.Password))
	if s.Token != "" {
		s.options = append(s.options, natsgo.Token(s.Token))
	}
	nkey := func(o *natsgo.Options) error {
		option, err := natsgo.NkeyOptionFromSeed(s.NKey)
		if err != nil {
			return err
		}
		return option(o)
	}
	credentials := func(o *natsgo.Options) error {
		// The library would send any other file to the server as a JWT.
		if _, err := natsgo.NkeyOptionFromSeed(s.Credentials); err != nil {
			return err
		}
		return natsgo.UserCredentials(s.Credentials)(o)
	}
	for _, file := range []struct {
		key, path, want string
		option          natsgo.Option
	}{
		{"credentials", s.Credentials, "a .creds file", credentials},
		{"nkey", s.NKey, "a user's NKey seed", nkey},
		{"tls.ca", s.TLS.CA, "certificates in PEM", natsgo.RootCAs(s.TLS.CA)},
		{"tls.key", s.TLS.Key, "", func(*natsgo.Options) error { return nil }},
		{"tls.cert", s.TLS.Cert, "a certificate in PEM that matches the key", natsgo.ClientCert(s.TLS.Cert, s.TLS.Key)},
	} {
		if file.path == "" {
			continue
		}
		// The value stays out of the error: it may be the secret itself, pasted
		// where its path belongs.
		if _, err := os.ReadFile(file.path); err != nil {
			return &keyError{file.key, fmt.Sprintf("%v: give the path of a file that the gateway may read", errors.Unwrap(err))}
		}
		if file.option(new(natsgo.Options)) != nil {
			return &keyError{file.key, fmt.Sprintf("%s does not hold %s", file.path, file.want)}
		}
		s.options = append(s.options, file.option)
	}
	return nil
}

// parseURLs separates the servers from their credentials. Its error quotes
// nothing, since a malformed URL cannot be told from its password.
func parseURLs(list string) (servers, secrets []string, err error) {
	for i, text := range strings.Split(list, ",") {
		if text = strings.TrimSpace(text); !strings.Contains(text, "://") {
			if i > 0 && strings.Contains(text, "@") {
				return nil, nil, fmt.Errorf("server %d has credentials and no scheme (write nats:// before it, and a comma in a password as %%2C)", i+1)
			}
			text = "nats://" + text
		}
		u, err := url.Parse(text)
		if err != nil || u.Hostname() == "" || !slices.Contains([]string{"nats", "tls", "ws", "wss"}, u.Scheme) ||
			strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
			return nil, nil, fmt.Errorf("server %d is not like nats://HOST:PORT or tls://HOST:PORT (percent-encode the signs in a password)", i+1)
		}
		servers = append(servers, u.Scheme+"://"+u.Host)
		if password, ok := u.User.Password(); ok {
			secrets = append(secrets, u.User.String(), password)
		} else {
			secrets = append(secrets, u.User.String(), u.User.Username()) // a token
		}
	}
	return servers, secrets, nil
}

// scrub returns the text of an error without any secret that it may quote.
func (s *settings) scrub(err error) string {
	if err == nil {
		return ""
	}
	text := err.Error()
	for _, secret := range s.secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "[hidden]")
		}
	}
	return text
}
