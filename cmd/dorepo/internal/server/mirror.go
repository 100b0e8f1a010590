package server

import "context"

type mirrorPart struct{}

func (s *Server) startMirror(context.Context) error { return nil }
