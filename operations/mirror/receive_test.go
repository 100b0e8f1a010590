package mirror

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/operations"
	"github.com/dorepo/dorepo/repo"
	"github.com/dorepo/dorepo/repo/rights"
)

func wantCode(t *testing.T, err error, want dop.Code) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want error %d", err, want)
	}
}

func TestPushKeepsTheLaterWrite(t *testing.T) {
	r, ctx := newRig(t, repo.Options{}), t.Context()
	c := r.client(t)
	put := func(stamp int64, text string, extra ...dop.Pair) error {
		return c.Push(ctx, client.Transaction{Type: "update_element", Object: "1/a", Element: "e", ID: stamp}, strings.NewReader(text), extra...)
	}
	must(t, c.Push(ctx, client.Transaction{Type: "add", Object: "1/a", ID: 10}, nil))
	must(t, put(12, "new"))
	wantCode(t, put(11, "old"), dop.ErrServer)
	wantCode(t, put(13, "altered", dop.Pair{Key: "sha256", Value: tokenHash("other")}), dop.ErrBadRequest)
	wantCode(t, c.Push(ctx, client.Transaction{Type: "paint", Object: "1/a", ID: 14}, nil), dop.ErrBadRequest)
	wantCode(t, c.Push(ctx, client.Transaction{Type: "del", Object: "1/a"}, nil), dop.ErrBadRequest)
	wantCode(t, c.Push(ctx, client.Transaction{Type: "del", Object: testID, ID: 15}, nil), dop.ErrBadRequest)
	must(t, c.Push(ctx, client.Transaction{Type: "comment", Object: "1/a", ID: 16}, nil))
	if got := r.contents(t)["1/a e"]; !strings.Contains(got, tokenHash("new")) {
		t.Fatalf("the element is %s", got)
	}

	must(t, c.Push(ctx, client.Transaction{Type: "del", Object: "1/a", ID: 20}, nil))
	must(t, c.Push(ctx, client.Transaction{Type: "add", Object: "1/a", ID: 10}, nil))
	if r.has(t, "1/a") == nil {
		t.Fatal("a deleted object came back")
	}
}

func TestOnlyMirrorsMayPush(t *testing.T) {
	r, ctx := newRig(t, repo.Options{}), t.Context()
	user := r.clientAs(t, dop.KeyAuth(testUser, testKeys()[2]), dop.TLS)
	add := client.Transaction{Type: "add", Object: "1/a", ID: 10}
	r.put(t, testID, rights.ObjectElement, "accept:* * *\n")
	wantCode(t, user.Push(ctx, add, nil), dop.ErrDenied)
	wantCode(t, r.clientAs(t, nil, dop.TLS).Push(ctx, add, nil), dop.ErrDenied)
	for _, operation := range []string{opInvite, opRemove, opStatus, opCheckIn, opPushHandles} {
		_, err := ask[none](ctx, user, operation, none{})
		wantCode(t, err, dop.ErrDenied)
	}
	r.put(t, testID, rights.ObjectElement, "accept:1037/47 "+testUser+" *\n")
	must(t, user.Push(ctx, add, nil))

	r.service.SetReadOnly("elsewhere")
	if err := user.Push(ctx, add, nil); err == nil || !strings.Contains(err.Error(), operations.ErrReadOnly.Error()+"; write to elsewhere") {
		t.Fatalf("a read-only server answered %v", err)
	}
	must(t, r.client(t).Push(ctx, add, nil))
}

func TestSecretsNeedTLS(t *testing.T) {
	legacy := newRig(t, repo.Options{}).clientAs(t, dop.KeyAuth(testID, testKeys()[0]), dop.Legacy)
	for _, operation := range []string{opInvite, opEnrol, opCheckIn, opPushHandles} {
		if _, err := ask[none](t.Context(), legacy, operation, none{}); err == nil || !strings.Contains(err.Error(), "only over TLS") {
			t.Errorf("%s answered %v", operation, err)
		}
	}
}

var sampleInvitation = encode(Invitation{Format: invitationFormat, Repository: testID, Token: "t", Servers: []InvitingServer{{"h", 1, []byte("k")}}})

func TestInvitationIsReadAsWindowsWritesIt(t *testing.T) {
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(string(sampleInvitation) + "\r\n")) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, file := range [][]byte{wide, append([]byte("\uFEFF"), sampleInvitation...)} {
		invitation, err := ReadInvitation(bytes.NewReader(file))
		must(t, err)
		if !bytes.Equal(encode(invitation), sampleInvitation) {
			t.Errorf("read %+v", invitation)
		}
	}
}

func FuzzReadInvitation(f *testing.F) {
	f.Add(sampleInvitation)
	f.Add([]byte("null"))
	f.Fuzz(func(t *testing.T, file []byte) {
		if invitation, err := ReadInvitation(bytes.NewReader(file)); err == nil && (invitation.Token == "" || len(invitation.Servers) == 0) {
			t.Fatalf("accepted %+v", invitation)
		}
	})
}
