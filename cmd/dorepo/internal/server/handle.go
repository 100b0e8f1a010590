package server

import "context"

type handlePart struct{}

func (s *Server) startHandle(context.Context) error { return nil }
