package rest

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	answerTimeout  = 10 * time.Minute // to authenticate a new session
	longestSession = 24 * time.Hour
)

// sessions stores nothing for a session until it is authenticated, so strangers
// cannot fill it. An ID is its age and random bytes, sealed; the nonce derives from it.
type sessions struct {
	key     []byte
	epoch   time.Time
	timeout time.Duration

	mu     sync.Mutex
	proven *simplelru.LRU[string, *session]
}

type session struct {
	proof *provenLogin // nil once ended, so that its old proof cannot open it again
	used  time.Time
}

func newSessions(capacity int, timeout time.Duration) *sessions {
	proven, _ := simplelru.NewLRU[string, *session](max(capacity, 1), nil) // fails only for a size below 1
	return &sessions{key: []byte(rand.Text()), epoch: time.Now(), timeout: timeout, proven: proven}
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

// resume returns id if that session is live, and otherwise opens another.
func (s *sessions) resume(id string) string {
	if _, live := s.get(id); live {
		return id
	}
	return s.open()
}

// challenge is the WWW-Authenticate header that offers a session.
func (s *sessions) challenge(id string) string {
	return `Handle sessionId="` + id + `", nonce="` + base64.StdEncoding.EncodeToString(s.nonce(id)) + `"`
}

// get reports whether a session is live, and its proof if it has one.
func (s *sessions) get(id string) (proof *provenLogin, live bool) {
	raw, err := hex.DecodeString(id)
	if err != nil || len(raw) < stemBytes || !hmac.Equal([]byte(id), []byte(s.seal(raw[:stemBytes]))) {
		return nil, false
	}
	age := time.Since(s.epoch) - time.Duration(binary.BigEndian.Uint64(raw))
	s.mu.Lock()
	defer s.mu.Unlock()
	found, ok := s.proven.Peek(id)
	if !ok {
		return nil, age < min(answerTimeout, s.timeout)
	}
	if found.proof == nil || time.Since(found.used) > s.timeout || age > longestSession {
		return nil, false
	}
	found.used = time.Now()
	s.proven.Get(id) // makes it the most recent
	return found.proof, true
}

func (s *sessions) put(id string, proof *provenLogin) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.proven.Add(id, &session{proof, time.Now()})
}

func (s *sessions) end(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if found, ok := s.proven.Peek(id); ok {
		found.proof = nil
	}
}
