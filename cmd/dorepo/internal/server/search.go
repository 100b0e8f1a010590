package server

import "context"

type searchPart struct{}

func (s *Server) startSearch(context.Context) error { return nil }
