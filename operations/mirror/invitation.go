package mirror

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/dorepo/dorepo/dop"
	"github.com/dorepo/dorepo/dop/client"
	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/operations"
)

// DefaultValidity is how long an invitation lasts unless its Terms say otherwise.
const DefaultValidity = 24 * time.Hour

const (
	invitationFormat   = "dorepo-invitation-1"
	maxInvitationBytes = 1 << 20
	maxInvitations     = 1000
	// spentMemory is how long after its end an invitation is remembered, to say why it is refused.
	spentMemory = 30 * 24 * time.Hour
)

// Terms are what an invitation offers.
type Terms struct {
	Validity time.Duration `json:"validity,omitempty"`
	Writable bool          `json:"writable,omitempty"`
	// PushTo, for a mirror that cannot reach its source, is the host and DOP port at which it will wait.
	PushTo string `json:"pushTo,omitempty"`
}

// Invitation lets one new server enrol as a mirror. Its JSON form is the file, and is a secret.
type Invitation struct {
	Format     string      `json:"format"`
	Repository string      `json:"repository"`
	Case       handle.Case `json:"caseSensitive"`
	Expires    time.Time   `json:"expires"`
	Mode
	Token string `json:"token"`
	// Servers are those of the source, which are trusted by these keys alone.
	Servers []InvitingServer `json:"servers"`
}

// InvitingServer is a server at which an Invitation can be used.
type InvitingServer struct {
	Host string `json:"host"`
	Port int    `json:"port"`
	Key  []byte `json:"key"`
}

// issued is what the source keeps of an invitation, under the hash of its token.
type issued struct {
	Terms
	Expires time.Time `json:"expires"`
	// Key, Name and Number are those of the server that used it, which may repeat a request whose answer it lost.
	Key    []byte `json:"key,omitempty"`
	Name   string `json:"name,omitempty"`
	Number uint32 `json:"number,omitempty"`
	// Finished says that a server which had to be called is up, and need not be called again.
	Finished bool `json:"finished,omitempty"`
}

func tokenHash(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

// Invite has the client's server issue an invitation.
func Invite(ctx context.Context, c *client.Client, terms Terms) (Invitation, error) {
	return ask[Invitation](ctx, c, opInvite, terms)
}

// ReadInvitation reads an invitation's file, also as Windows shells write it.
func ReadInvitation(file io.Reader) (*Invitation, error) {
	text, err := io.ReadAll(transform.NewReader(io.LimitReader(file, maxInvitationBytes), unicode.BOMOverride(transform.Nop)))
	if err != nil {
		return nil, err
	}
	var invitation Invitation
	switch err = json.Unmarshal(text, &invitation); {
	case err != nil:
	case invitation.Format != invitationFormat:
		err = fmt.Errorf("its format is %.50q, and this version reads %q", invitation.Format, invitationFormat)
	case invitation.Token == "" || len(invitation.Servers) == 0:
		err = errors.New("it lacks its token or its servers")
	default:
		err = handle.CheckName(invitation.Repository)
	}
	if err != nil {
		return nil, fmt.Errorf(`this is not a whole invitation from "dorepo mirror invite": %w`, err)
	}
	return &invitation, nil
}

func (n *Node) checkTerms(terms Terms) error {
	if terms.Validity < 0 {
		return dop.Errorf(dop.ErrBadRequest, "an invitation must last for some time")
	}
	if host, port, err := net.SplitHostPort(terms.PushTo); terms.PushTo != "" && (err != nil || host == "" || port == "") {
		return dop.Errorf(dop.ErrBadRequest, "the address to push to is HOST:PORT, not %.300q", terms.PushTo)
	}
	if writeAt := n.writeAt(); terms.Writable && writeAt != "" {
		return dop.Errorf(dop.ErrBadRequest, "a read-only server cannot pass on the writes of a mirror: invite it at %s", writeAt)
	}
	return nil
}

func (n *Node) serveInvite(ctx context.Context, _ *operations.Task, terms Terms) (Invitation, error) {
	if err := n.checkTerms(terms); err != nil {
		return Invitation{}, err
	}
	own, err := n.role(ctx)
	if err != nil {
		return Invitation{}, err
	}
	servers, err := n.members(ctx, own.Name)
	if err != nil {
		return Invitation{}, err
	}
	invitation := Invitation{
		Format: invitationFormat, Repository: n.options.ID, Case: n.repo.Case(), Token: rand.Text(),
		Expires: time.Now().Add(cmp.Or(terms.Validity, DefaultValidity)).UTC().Truncate(time.Millisecond),
		Mode:    terms.mode(),
	}
	for _, server := range servers {
		invitation.Servers = append(invitation.Servers, InvitingServer{server.DOP.Host, server.DOP.TLSPort, server.Key})
	}
	if err := n.makeRoomToInvite(ctx); err != nil {
		return Invitation{}, err
	}
	defer n.wake()
	return invitation, n.repo.SetState(ctx, invitationState+tokenHash(invitation.Token), encode(issued{Terms: terms, Expires: invitation.Expires}))
}

func (t Terms) mode() Mode { return Mode{Writable: t.Writable, Push: t.PushTo != ""} }

func (n *Node) makeRoomToInvite(ctx context.Context) error {
	all, err := loadAll[issued](ctx, n, invitationState)
	if err != nil {
		return err
	}
	for hash, invitation := range all {
		if age := time.Since(invitation.Expires); age > spentMemory || age > 0 && len(all) >= maxInvitations {
			if err := n.repo.SetState(ctx, invitationState+hash, nil); err != nil {
				return err
			}
			delete(all, hash)
		}
	}
	if len(all) >= maxInvitations {
		return dop.Errorf(dop.ErrBadRequest, "%d invitations have not expired yet, which is the limit", maxInvitations)
	}
	return nil
}
