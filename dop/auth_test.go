package dop_test

import (
	"context"
	"crypto"
	"crypto/dsa" //nolint:staticcheck // deployed identities have DSA keys
	"crypto/rand"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/internal/doptest"
	"github.com/dorepo/dorepo/handle"
)

var dsaKey = sync.OnceValue(func() *handle.PrivateKey {
	var key dsa.PrivateKey
	err := errors.Join(dsa.GenerateParameters(&key.Parameters, rand.Reader, dsa.L1024N160), dsa.GenerateKey(&key, rand.Reader))
	wrapped, wrapErr := handle.NewPrivateKey(&key)
	if err := errors.Join(err, wrapErr); err != nil {
		panic(err)
	}
	return wrapped
})

// prover answers challenges however a test likes.
type prover struct {
	id    string
	prove func(dop.Challenge) (dop.Pairs, error)
}

func (p prover) ID() string { return p.id }

func (p prover) Prove(_ context.Context, challenge dop.Challenge) (dop.Pairs, error) {
	return p.prove(challenge)
}

func secretValue(secret string) handle.Value {
	return handle.NewValue(300, handle.TypeSecretKey, []byte(secret))
}

func TestCallerProofs(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	server.Directory.Set("test/secret", secretValue("correct horse"))
	server.Directory.Set("test/two", handle.NewValue(300, handle.TypePublicKey, doptest.Key(bob).Public().Marshal()),
		handle.NewValue(301, handle.TypePublicKey, dsaKey().Public().Marshal()))
	md5RSA := prover{alice, func(c dop.Challenge) (dop.Pairs, error) {
		signature, err := doptest.Key(alice).Sign(crypto.MD5, c.Nonce)
		answer := dop.NewPairs("auth_alg", "MD5withRSA")
		answer.AddBytes("auth_response", signature)
		return answer, err
	}}
	for _, auth := range []dop.Authenticator{
		doptest.Auth(alice), dop.KeyAuth("TEST/Alice", doptest.Key(alice)), md5RSA,
		dop.KeyAuth("test/two", dsaKey()), dop.SecretAuth("test/secret", []byte("correct horse")),
	} {
		for _, security := range []dop.Security{dop.TLS, dop.Legacy} {
			expect(t, server.Dial(t, dop.Dialer{Auth: auth, Security: security}), "who", "", auth.ID())
		}
	}

	md5Secret := prover{"test/secret", func(c dop.Challenge) (dop.Pairs, error) {
		answer, err := dop.SecretAuth("test/secret", []byte("correct horse")).Prove(t.Context(), dop.Challenge{Nonce: c.Nonce, Digest: "md5"})
		return append(answer, dop.Pair{Key: "digest_alg", Value: "sha1"}), err
	}}
	expect(t, server.Dial(t, dop.Dialer{Auth: md5Secret, MaxVersion: "1.3"}), "who", "", "test/secret")
	_, err := invoke(server.Dial(t, dop.Dialer{Auth: md5Secret}), "who", "")
	refused(t, err, dop.ErrDenied, "sha1")
}

func TestCallerIsChallengedOnce(t *testing.T) {
	var challenges atomic.Int32
	conn := doptest.Start(t, dop.Options{}, serve).Dial(t, dop.Dialer{Auth: prover{alice, func(c dop.Challenge) (dop.Pairs, error) {
		challenges.Add(1)
		return doptest.Auth(alice).Prove(t.Context(), c)
	}}})
	var group sync.WaitGroup
	for i := range 20 {
		group.Go(func() {
			time.Sleep(time.Duration(i/10) * 300 * time.Millisecond)
			expect(t, conn, "who", "", alice)
		})
	}
	if group.Wait(); challenges.Load() != 1 {
		t.Errorf("%d challenges", challenges.Load())
	}
}

func TestNamingSomeoneElseIsRefused(t *testing.T) {
	for _, auth := range []dop.Authenticator{
		dop.KeyAuth(repository, doptest.Key(bob)), dop.KeyAuth(alice, doptest.Key(bob)), dop.KeyAuth("test/nobody", doptest.Key(bob)),
		dop.KeyAuth("300:"+alice, doptest.Key(alice)), dop.SecretAuth(alice, nil), dop.SecretAuth(repository, []byte("guess")),
		prover{alice, func(dop.Challenge) (dop.Pairs, error) { return nil, nil }},
	} {
		_, err := invoke(doptest.Start(t, dop.Options{}, serve).Dial(t, dop.Dialer{Auth: auth}), "who", "")
		refused(t, err, dop.ErrDenied, auth.ID())
	}
}

func TestServersOwnSignatureIsNoProof(t *testing.T) {
	server := doptest.Start(t, dop.Options{AllowClearCallers: true}, serve)
	for _, published := range []string{repository, "challenge"} { // the second is an operator's mistake
		server.Directory.SetKey(repository, doptest.Key(published))
		peer, _ := connectPlain(t, server, initLine)
		peer.call(1, repository, "who")
		challenge := peer.next(0, "authenticate")
		peer.send(0, "authenticate:nonce="+challenge.Get("nonce")+"&_requestid="+challenge.Get("_requestid")+"\n")
		peer.send(0, peer.next(0, "response:auth_type").String()+"\n")
		refused(t, peer.next(1, "").Err(), dop.ErrDenied, "matches no key")
	}
	key := doptest.Key(repository)
	if _, err := dop.NewServer(dop.Options{ID: repository, Handler: doptest.HandlerFunc(serve), Directory: server.Directory, Key: key, ChallengeKey: key}); err == nil {
		t.Error("one key was accepted for both uses")
	}
}

func TestReplayedProofIsRefused(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	server.Directory.Set(bob, secretValue("correct horse"))
	for _, auth := range []dop.Authenticator{doptest.Auth(alice), dop.SecretAuth(bob, []byte("correct horse"))} {
		var first atomic.Pointer[dop.Pairs]
		replay := prover{auth.ID(), func(c dop.Challenge) (dop.Pairs, error) {
			answer, err := auth.Prove(t.Context(), c)
			first.CompareAndSwap(nil, &answer)
			return slices.Clone(*first.Load()), err
		}}
		expect(t, server.Dial(t, dop.Dialer{Auth: replay}), "who", "", auth.ID())
		_, err := invoke(server.Dial(t, dop.Dialer{Auth: replay}), "who", "")
		refused(t, err, dop.ErrDenied, "matches no key")
	}
}

func TestNamedCallerInClearIsRefused(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	expect(t, server.Dial(t, dop.Dialer{Security: dop.Clear}), "who", "", dop.AnonymousID)
	named := dop.Dialer{Auth: doptest.Auth(alice), Security: dop.Clear}
	_, err := invoke(server.Dial(t, named), "who", "")
	refused(t, err, dop.ErrDenied, "unencrypted")
	expect(t, doptest.Start(t, dop.Options{AllowClearCallers: true}, serve).Dial(t, named), "who", "", alice)
}

func TestRemovedKeyStopsWorking(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	server.Directory.Set(bob, secretValue("correct horse"))
	withKey := server.Dial(t, dop.Dialer{Auth: doptest.Auth(alice)})
	withSecret := server.Dial(t, dop.Dialer{Auth: dop.SecretAuth(bob, []byte("correct horse"))})
	expect(t, withKey, "who", "", alice)
	expect(t, withSecret, "who", "", bob)
	server.Directory.Set(alice)
	server.Directory.Set(bob, secretValue("changed"))
	time.Sleep(500 * time.Millisecond)
	for _, conn := range []*dop.Conn{withKey, withSecret} {
		_, err := invoke(conn, "who", "")
		refused(t, err, dop.ErrDenied, "matches no key")
	}
}

func TestLongPollNoticesRemovedKey(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, func(ctx context.Context, call *dop.Call) error {
		err := call.Pending()
		for ; err == nil; time.Sleep(10 * time.Millisecond) {
			err = call.Recheck(ctx)
		}
		return err
	})
	stream, err := begin(t.Context(), server.Dial(t, dop.Dialer{Auth: doptest.Auth(alice)}), "poll")
	check(t, err)
	defer stream.Close()
	server.Directory.Set(alice)
	_, err = stream.ReadStatus()
	refused(t, err, dop.ErrDenied, "matches no key")
}

func TestFailedProofsAreSlowedDown(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	server.Directory.Set(bob, secretValue("correct horse"))
	start := time.Now()
	for range 6 {
		_, err := invoke(server.Dial(t, dop.Dialer{Auth: dop.SecretAuth(bob, []byte("guess"))}), "who", "")
		refused(t, err, dop.ErrDenied, "matches no key")
	}
	if took := time.Since(start); took < 700*time.Millisecond || server.Stats().FailedProofs != 6 {
		t.Errorf("six guesses took %v; %+v", took, server.Stats())
	}
	expect(t, server.Dial(t, dop.Dialer{Auth: doptest.Auth(alice)}), "who", "", alice)
}

func TestServerMustProveItself(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	server.Directory.SetKey(repository, doptest.Key(bob))
	wrongKey, noKey, noTLS := server.Info, server.Info, server.Info
	wrongKey.PublicKey, noKey.PublicKey, noTLS.TLSPort = doptest.Key(bob).Public().Marshal(), nil, 0
	for _, c := range []struct {
		security dop.Security
		info     dop.ServerInfo
		mention  string
	}{{dop.TLS, server.Info, "TLS key"}, {dop.TLS, noTLS, "no TLS"}, {dop.Legacy, wrongKey, "proof"}, {dop.Legacy, noKey, "proof"}, {dop.Clear, wrongKey, "proof"}} {
		_, err := dop.Dialer{Directory: server.Directory, Security: c.security}.Dial(t.Context(), repository, c.info)
		refused(t, err, dop.ErrServerAuth, c.mention)
	}
}

func TestServerProvesItselfWithASecret(t *testing.T) {
	server := doptest.Start(t, dop.Options{Secret: []byte("correct horse")}, serve)
	dialer := dop.Dialer{Directory: server.Directory, Security: dop.Legacy}
	_, err := dialer.Dial(t.Context(), repository, server.Info)
	refused(t, err, dop.ErrServerAuth, "proof")
	server.Directory.Set(repository, secretValue("correct horse"))
	expect(t, server.Dial(t, dialer), "who", "", dop.AnonymousID)
}

func TestOnlyNoncesAreSigned(t *testing.T) {
	for _, auth := range []dop.Authenticator{doptest.Auth(alice), dop.SecretAuth(alice, []byte("secret"))} {
		for size, signed := range map[int]bool{0: false, 15: false, 16: true, 31: true, 32: false} {
			if _, err := auth.Prove(t.Context(), dop.Challenge{Nonce: make([]byte, size)}); (err == nil) != signed {
				t.Errorf("%d bytes gave %v", size, err)
			}
		}
	}
}

func TestRepositoryDoesNotAnswerItsOwnChallengeForAnother(t *testing.T) {
	server := doptest.Start(t, dop.Options{}, serve)
	expect(t, server.Dial(t, dop.Dialer{Auth: doptest.Auth(repository)}), "who", "", repository)
	passedOn := prover{repository, func(c dop.Challenge) (dop.Pairs, error) {
		return doptest.Auth(repository).Prove(t.Context(), dop.Challenge{From: "other/repository", Nonce: c.Nonce})
	}}
	_, err := invoke(server.Dial(t, dop.Dialer{Auth: passedOn}), "who", "")
	refused(t, err, dop.ErrDenied, "pose as the caller")
}

func TestRelay(t *testing.T) {
	directory := doptest.NewDirectory()
	directory.SetKey("other/repository", doptest.Key("other/repository"))
	var target atomic.Pointer[doptest.Server]
	front := doptest.Start(t, dop.Options{Directory: directory}, func(ctx context.Context, call *dop.Call) error {
		if call.Operation == "who" {
			return serve(ctx, call)
		}
		conn, err := dop.Dialer{Auth: call.Relay(), Directory: directory}.Dial(ctx, target.Load().ID, target.Load().Info)
		if err != nil {
			return err
		}
		defer conn.Close()
		output, err := invoke(conn, "who", "")
		if err == nil {
			_, err = io.Copy(call, strings.NewReader(output))
		}
		return err
	})
	conn := front.Dial(t, dop.Dialer{Auth: doptest.Auth(alice, issue(t, bob, alice, doptest.Key(bob), time.Hour))})
	target.Store(doptest.Start(t, dop.Options{ID: "other/repository", Directory: directory}, serve))
	expect(t, conn, "forward", "", alice+" "+bob)

	target.Store(front)
	_, err := invoke(conn, "forward", "")
	refused(t, err, dop.ErrDenied, "this repository issued")
}
