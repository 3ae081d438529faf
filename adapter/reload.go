package adapter

import (
	"errors"
	"fmt"
	"net/http"
)

// reload answers with Prometheus's statuses, once the new settings are in force.
func (s *Server) reload(w http.ResponseWriter, r *http.Request) {
	if err := s.tryReload(r); err != nil {
		s.fail(w, r, err)
	}
}

func (s *Server) tryReload(r *http.Request) error {
	if s.opts.Reload == nil {
		return statusError{http.StatusForbidden, errors.New("the lifecycle API is not enabled: start redband with --web.enable-lifecycle, or send it SIGHUP")}
	}
	if err := s.sameOrigin(r); err != nil {
		return err
	}
	if !s.isAttached() {
		return errStarting
	}
	err := s.opts.Reload(r.Context())
	if err == nil || r.Context().Err() != nil {
		return err
	}
	if s.opts.Tenants != nil {
		// The cause may quote the settings of a tenant that is not the caller's.
		err = errors.New("redband's log has the cause, and redband check config finds most")
	}
	return statusError{http.StatusInternalServerError, fmt.Errorf("failed to reload config: %w", err)}
}
