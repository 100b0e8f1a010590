package rest

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/dorepo/dorepo/handle/resolver"
)

const (
	answerTimeout  = 10 * time.Minute // to authenticate a new session
	longestSession = 24 * time.Hour
)

// sessions are the JSON API's. Nothing is stored for one until it is
// authenticated, so strangers cannot fill them. An ID is its age and random
// bytes, sealed; the nonce derives from it.
type sessions struct {
	Tickets
	key     []byte
	epoch   time.Time
	timeout time.Duration
}

// memory is notes that never fail, and cost a login no commit. Each session has
// a drawer to itself there, so the one that has been unused longest goes first.
type memory struct {
	sync.Mutex
	*lru.Cache[string, []byte]
}

func (m *memory) State(_ context.Context, key string) ([]byte, error) {
	stored, _ := m.Peek(key)
	return stored, nil
}

func (m *memory) UpdateState(_ context.Context, key string, update func([]byte) ([]byte, error)) error {
	m.Lock()
	defer m.Unlock()
	stored, _ := m.Peek(key)
	stored, err := update(stored)
	if stored != nil {
		m.Add(key, stored)
	}
	return err
}

func newSessions(resolver *resolver.Resolver, capacity int, timeout time.Duration) *sessions {
	drawers, _ := lru.New[string, []byte](max(capacity, 1)) // fails only for a size below 1
	return &sessions{Tickets{notes: &memory{Cache: drawers}, resolver: resolver}, []byte(rand.Text()), time.Now(), timeout}
}

func (s *sessions) mac(purpose, text string) []byte {
	h := hmac.New(sha256.New, s.key)
	h.Write([]byte(purpose + text))
	return h.Sum(nil)[:16]
}

const stemBytes = 8 + 16

func (s *sessions) seal(stem []byte) string {
	return hex.EncodeToString(stem) + hex.EncodeToString(s.mac("seal", string(stem)))
}

func (s *sessions) open() (id string) {
	stem := make([]byte, stemBytes)
	binary.BigEndian.PutUint64(stem, uint64(time.Since(s.epoch)))
	rand.Read(stem[8:])
	return s.seal(stem)
}

func (s *sessions) nonce(id string) []byte { return s.mac("nonce", id) }

// challenge is the WWW-Authenticate header that offers a session.
func (s *sessions) challenge(id string) string {
	return `Handle sessionId="` + id + `", nonce="` + base64.StdEncoding.EncodeToString(s.nonce(id)) + `"`
}

// find reports whether a session is live, and its ticket if it has been authenticated.
func (s *sessions) find(ctx context.Context, id string) (held *ticket, live bool) {
	raw, err := hex.DecodeString(id)
	if err != nil || len(raw) < stemBytes || !hmac.Equal([]byte(id), []byte(s.seal(raw[:stemBytes]))) {
		return nil, false
	}
	age := time.Since(s.epoch) - time.Duration(binary.BigEndian.Uint64(raw))
	if held, _ = s.get(ctx, id); held == nil {
		return nil, age < min(answerTimeout, s.timeout)
	}
	return held, held.Who.Handle != "" && age <= longestSession
}

// put starts a session's timeout again. The zero ticket ends it, and stays so that its old proof cannot reopen it.
func (s *sessions) put(ctx context.Context, id string, fresh ticket) {
	_ = s.edit(ctx, id, func(held *ticket) {
		if ended := held.Hash != "" && held.Who.Handle == ""; !ended {
			*held = fresh
			held.Expires = time.Now().Add(s.timeout)
		}
	})
}
