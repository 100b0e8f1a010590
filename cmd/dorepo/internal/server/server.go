// Package server is the one place that wires a running dorepo together. Each
// part of the server has a file, with its state and the step that starts it.
package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/dorepo/dorepo/cmd/dorepo/internal/datadir"
	"github.com/dorepo/dorepo/cmd/dorepo/internal/settings"
)

// Server is a running dorepo.
type Server struct {
	settings *settings.Server
	version  string
	folder   datadir.Folder
	log      zerolog.Logger
	metrics  *prometheus.Registry
	// hints are shown to whoever started the server, after the ready line.
	hints []string

	listeners
	storagePart
	identityPart
	handlePart
	operationsPart
	searchPart
	mirrorPart
	webPart
	dopPart
	httpPart

	failed   chan error
	draining atomic.Bool
	drains   []func(context.Context) error
	closers  []func() error

	jobs     sync.WaitGroup
	jobsCtx  context.Context
	stopJobs context.CancelFunc
}

// Start returns a server that is listening. If it fails, it leaves nothing running.
func Start(ctx context.Context, settings *settings.Server, version string, log zerolog.Logger) (*Server, error) {
	s := &Server{
		settings: settings, version: version, folder: datadir.Folder(settings.Data), log: log,
		metrics: prometheus.NewRegistry(), failed: make(chan error, 1),
	}
	s.jobsCtx, s.stopJobs = context.WithCancel(context.Background())
	for _, step := range []func(context.Context) error{
		s.readMirrorSettings, s.lockFolder, s.listen, s.openStorage, s.loadKeys, s.publishIdentity,
		s.startHandle, s.startOperations, s.startSearch, s.startMirror, s.startWeb,
		s.startUpkeep, s.startMonitoring, s.startDOP, s.startHTTP,
	} {
		if err := step(ctx); err != nil {
			return nil, errors.Join(err, s.stop())
		}
	}
	return s, nil
}

func (s *Server) lockFolder(context.Context) error {
	unlock, err := s.folder.Lock()
	if err == nil {
		s.onClose(unlock)
	}
	return err
}

// Info describes the server.
func (s *Server) Info() datadir.Info { return *s.info }

// WriteAt says where to write, if the server is read-only.
func (s *Server) WriteAt() string { return s.operations.ReadOnly() }

// Hints says what else there is to try.
func (s *Server) Hints() []string { return s.hints }

// Wait runs the server until ctx ends or a listener fails, then finishes the work in flight.
func (s *Server) Wait(ctx context.Context) error {
	var failure error
	select {
	case <-ctx.Done():
	case failure = <-s.failed:
	}
	s.log.Info().Msg("stopping")
	return errors.Join(failure, s.stop())
}

// serve runs a listener's loop. If that ends before the server is stopping, the server stops.
func (s *Server) serve(name string, loop func() error) {
	go func() {
		if err := loop(); err != nil && !s.draining.Load() {
			select {
			case s.failed <- fmt.Errorf("%s: %w", name, err):
			default:
			}
		}
	}()
}

// onDrain adds a step that stops taking work and finishes what is in flight. All run at once.
func (s *Server) onDrain(drain func(context.Context) error) { s.drains = append(s.drains, drain) }

// background runs a job until the server has drained, and is waited for.
func (s *Server) background(job func(context.Context)) { s.jobs.Go(func() { job(s.jobsCtx) }) }

// onClose adds a step for the very end. They run in reverse order.
func (s *Server) onClose(closer func() error) { s.closers = append(s.closers, closer) }

func (s *Server) stop() error {
	s.draining.Store(true)
	ctx, cancel := context.WithTimeout(context.Background(), s.settings.ShutdownTimeout)
	defer cancel()
	var draining sync.WaitGroup
	for _, drain := range s.drains {
		draining.Go(func() {
			if err := drain(ctx); err != nil {
				s.log.Warn().Err(err).Msg("some work in flight was cut off")
			}
		})
	}
	draining.Wait()
	s.stopJobs()
	s.jobs.Wait()
	var errs []error
	for _, closer := range slices.Backward(s.closers) {
		errs = append(errs, closer())
	}
	return errors.Join(errs...)
}
