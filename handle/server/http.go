package server

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/dorepo/dorepo/handle"
	"github.com/dorepo/dorepo/handle/wire"
)

// IsTunnel reports whether r carries a Handle message. Its path means nothing.
func IsTunnel(r *http.Request) bool {
	mediaType, _, _ := strings.Cut(r.Header.Get("Content-Type"), ";")
	return r.Method == http.MethodPost && strings.EqualFold(strings.TrimSpace(mediaType), wire.MediaType)
}

// ServeHTTP answers a request for which IsTunnel holds. Nothing may compress its response.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !IsTunnel(r) {
		http.Error(w, "send a POST of "+wire.MediaType, http.StatusUnsupportedMediaType)
		return
	}
	if !s.enter() {
		http.Error(w, "the server is stopping", http.StatusServiceUnavailable)
		return
	}
	defer s.busy.Done()
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(s.limits.RequestTimeout)) // not every writer has deadlines
	e, err := wire.ReadEnvelope(r.Body)
	if err != nil {
		http.Error(w, "the body is not a Handle message", http.StatusBadRequest)
		return
	}
	// Not the request's context: the read deadline ends that, and some clients half-close.
	c := &call{ctx: s.ctx, peer: &httpPeer{w: w, timeout: s.limits.StallTimeout}, via: handle.HTTP, source: sourceOfText(r.RemoteAddr)}
	if err := s.connections.enter(c.source, 1); err != nil {
		s.turnAway(c, e, err)
		return
	}
	defer s.connections.leave(c.source, 1)
	s.readAndServe(c, e, r.Body)
}

type httpPeer struct {
	w       http.ResponseWriter
	timeout time.Duration
	started bool
}

// send never lets the response be chunked, which Handle.Net's client cannot read.
func (p *httpPeer) send(encoded []byte, more bool) error {
	if !p.started {
		p.started = true
		header := p.w.Header()
		header.Set("Content-Type", wire.MediaType)
		header.Set("Connection", "close") // so the deadlines set here touch no later request
		if more {
			header.Set("Transfer-Encoding", "identity")
		} else {
			header.Set("Content-Length", strconv.Itoa(len(encoded)))
		}
	}
	_ = http.NewResponseController(p.w).SetWriteDeadline(time.Now().Add(p.timeout)) // as for reads
	_, err := p.w.Write(encoded)
	return err
}
