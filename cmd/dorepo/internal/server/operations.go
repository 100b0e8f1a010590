package server

import "context"

type operationsPart struct{}

func (s *Server) startOperations(context.Context) error { return nil }
