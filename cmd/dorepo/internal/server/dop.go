package server

import "context"

type dopPart struct{}

func (s *Server) startDOP(context.Context) error { return nil }
