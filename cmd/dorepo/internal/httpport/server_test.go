package httpport

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"
)

const patience = time.Minute

var testKey = sync.OnceValue(func() *rsa.PrivateKey {
	key, _ := rsa.GenerateKey(rand.Reader, 1024) // fails only for a bad size
	return key
})

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type port struct {
	t       *testing.T
	address string
	client  *http.Client
}

func start(t *testing.T, handler http.HandlerFunc, configure func(*Options)) *port {
	own, err := SelfSigned(testKey(), "test")
	must(t, err)
	opts := Options{
		Handler: handler, TLS: TLSConfig(own, nil, true), Log: zerolog.Nop(),
		Limits: Limits{Connections: 100, HeaderBytes: 4096, HeaderTimeout: patience, IdleTimeout: patience, ProgressTimeout: patience},
	}
	configure(&opts)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server, ended := New(opts), make(chan error)
	go func() { ended <- server.Serve(listener) }()
	t.Cleanup(func() { must(t, errors.Join(server.Shutdown(context.Background()), <-ended)) })

	roots := x509.NewCertPool()
	leaf, err := x509.ParseCertificate(own.Certificate[0])
	must(t, err)
	roots.AddCert(leaf)
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, MaxVersion: tls.VersionTLS12}, DisableKeepAlives: true}
	return &port{t, listener.Addr().String(), &http.Client{Transport: transport, Timeout: patience}}
}

func (p *port) get(scheme, path string, headers ...string) (string, error) {
	r, err := http.NewRequest(http.MethodGet, scheme+"://"+p.address+path, nil)
	must(p.t, err)
	for i := 0; i < len(headers); i += 2 {
		r.Header.Add(headers[i], headers[i+1])
	}
	response, err := p.client.Do(r)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

func (p *port) want(want, scheme string, headers ...string) {
	p.t.Helper()
	if got, err := p.get(scheme, "/", headers...); got != want {
		p.t.Fatalf("%s %v: got %q, %v; want %q", scheme, headers, got, err, want)
	}
}

func (p *port) send(text string) net.Conn {
	c, err := net.Dial("tcp", p.address)
	must(p.t, err)
	p.t.Cleanup(func() { c.Close() })
	must(p.t, c.SetDeadline(time.Now().Add(patience)))
	_, err = io.WriteString(c, text)
	must(p.t, err)
	return c
}

func describePeer(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/panic" {
		panic("on purpose")
	}
	fmt.Fprint(w, addressOf(r.RemoteAddr), " ", r.TLS != nil)
}

func TestBothProtocolsPastSilentPeersAndPanics(t *testing.T) {
	p := start(t, describePeer, func(*Options) {})
	p.send("")
	p.send("\x16")
	if _, err := p.get("http", "/panic"); err == nil {
		t.Error("a panic looked like a response")
	}
	p.want("127.0.0.1 false", "http", "X-Forwarded-For", "192.0.2.1", "X-Forwarded-Proto", "https")
	p.want("127.0.0.1 true", "https")
}

func TestTrustedProxy(t *testing.T) {
	proxies, err := ParseProxies([]string{"127.0.0.1", "10.0.0.0/8"})
	must(t, err)
	p := start(t, describePeer, func(o *Options) { o.Proxies = proxies })
	p.want("127.0.0.1 true", "https")
	p.want("192.0.2.1 true", "http", "X-Forwarded-For", "127.0.0.1, 192.0.2.1", "X-Forwarded-For", "10.1.1.1", "X-Forwarded-Proto", "https")
	p.want("2001:db8::1 false", "https", "X-Forwarded-For", "[2001:db8::1]:99", "X-Forwarded-Proto", "http")
	p.want("0.0.0.0 false", "http", "X-Forwarded-For", "127.0.0.1, unknown")
}

func TestConnectionLimit(t *testing.T) {
	p := start(t, describePeer, func(o *Options) { o.Limits.Connections = 1 })
	held := p.send("")
	// A refusal gets only a second, which a busy machine may miss.
	until := func(scheme, want string) {
		for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
			if got, _ := p.get(scheme, "/"); strings.Contains(got, want) {
				return
			} else if time.Now().After(deadline) {
				t.Fatalf("%s: got %q, want %q", scheme, got, want)
			}
		}
	}
	until("http", "limit of 1 HTTP connections")
	until("https", "limit of 1 HTTP connections")
	held.Close()
	until("http", "127.0.0.1")
}

func TestStalledPeersAreCutOff(t *testing.T) {
	const brief = 300 * time.Millisecond
	gaveUp := make(chan error, 1)
	p := start(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/read":
			_, _ = io.Copy(io.Discard, r.Body)
		case "/write":
			_, err := io.Copy(w, rand.Reader)
			gaveUp <- err
		}
	}, func(o *Options) {
		o.Limits.HeaderTimeout, o.Limits.IdleTimeout, o.Limits.ProgressTimeout = 3*brief, brief, brief
	})
	const unfinished = " HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\nx"
	p.send("GET /write HTTP/1.0\r\n\r\n")
	for i, c := range []net.Conn{
		p.send(""), p.send("\x16"), p.send("GET / HT"), p.send("GET / HTTP/1.1\r\nHost: h\r\n\r\n"), p.send("PUT /read" + unfinished), p.send("PUT /ignore" + unfinished),
	} {
		if _, err := io.Copy(io.Discard, c); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("connection %d stayed open", i)
		}
	}
	select {
	case err := <-gaveUp:
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("the write ended with %v", err)
		}
	case <-time.After(patience):
		t.Error("a write that nobody read never ended")
	}
}

func TestMovingTransfersOutlastTheTimeout(t *testing.T) {
	const timeout, steps, size = 2 * time.Second, 30, 32 << 20
	p := start(t, func(w http.ResponseWriter, r *http.Request) {
		if n, err := io.Copy(io.Discard, r.Body); err == nil && (n == steps || r.Method == http.MethodGet) {
			_, _ = w.Write(make([]byte, size))
		}
	}, func(o *Options) { o.Limits.ProgressTimeout = timeout })
	up, down := p.send(fmt.Sprintf("PUT / HTTP/1.0\r\nContent-Length: %d\r\n\r\n", steps)), p.send("GET / HTTP/1.0\r\n\r\n")
	var taken int64
	for range steps {
		time.Sleep(timeout / 20)
		_, err := up.Write([]byte{0})
		must(t, err)
		n, err := io.CopyN(io.Discard, down, size/steps/2)
		must(t, err)
		taken += n
	}
	sent, _ := io.Copy(io.Discard, up)
	rest, _ := io.Copy(io.Discard, down)
	if sent < size || taken+rest < size {
		t.Errorf("got %d and %d bytes, want over %d", sent, taken+rest, size)
	}
}

func TestOperatorCertificate(t *testing.T) {
	path := filepath.Join(t.TempDir(), "both.pem")
	write := func(name string) {
		template := &x509.Certificate{DNSNames: []string{name}}
		der, err := x509.CreateCertificate(rand.Reader, template, template, testKey().Public(), testKey())
		must(t, err)
		key := pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(testKey())})
		must(t, os.WriteFile(path, append(key, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...), 0o600))
	}
	write("first.example")
	operator, err := LoadCertificate(path, path, zerolog.Nop())
	must(t, err)
	own := &tls.Certificate{}
	get := TLSConfig(own, operator, false).GetCertificate
	if got, _ := get(&tls.ClientHelloInfo{}); got != own {
		t.Error("a client that named no host did not get the site's certificate")
	}
	for _, change := range []func(){func() { write("renewed.example") }, func() { must(t, os.Remove(path)) }} {
		change()
		operator.read = time.Time{}
		if got, _ := get(&tls.ClientHelloInfo{ServerName: "h"}); got.Leaf.DNSNames[0] != "renewed.example" {
			t.Errorf("got the certificate of %v", got.Leaf.DNSNames)
		}
	}
}

func TestBrokenBodyOfHTTP10EndsInAReset(t *testing.T) {
	p := start(t, func(w http.ResponseWriter, r *http.Request) {
		if _, _ = w.Write(make([]byte, 1<<20)); r.URL.Path == "/broken" {
			panic(http.ErrAbortHandler)
		}
	}, func(*Options) {})
	for _, path := range []string{"/whole", "/broken"} {
		for _, c := range []net.Conn{p.send(""), tls.Client(p.send(""), &tls.Config{InsecureSkipVerify: true})} {
			fmt.Fprintf(c, "GET %s HTTP/1.0\r\n\r\n", path)
			if n, err := io.Copy(io.Discard, c); (err == nil && n > 1<<20) != (path == "/whole") {
				t.Errorf("%s on a %T: %d bytes, and then %v", path, c, n, err)
			}
		}
	}
}
