package server

import (
	"context"
	"net/http"
)

type webPart struct{}

func (s *Server) startWeb(context.Context) error { return nil }

// withWeb serves objects and the console, and passes the rest to next.
func (s *Server) withWeb(next http.Handler) http.Handler { return next }
