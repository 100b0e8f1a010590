package server

import (
	"context"
	"net/http"
)

type httpPart struct{}

func (s *Server) startHTTP(context.Context) error {
	server := &http.Server{Handler: s.withMonitoring(s.withWeb(http.NotFoundHandler()))}
	s.serve("HTTP", func() error { return server.Serve(s.httpListener) })
	s.onDrain(server.Shutdown)
	return nil
}
