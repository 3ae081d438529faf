package adapter

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/adapter/tenant"
)

var errAdminDisabled = errors.New("admin APIs disabled")

// admin guards an endpoint that changes what is stored.
func (s *Server) admin(change func(*params) error) endpoint {
	return func(_ context.Context, p *params) (answer, error) {
		if !s.opts.EnableAdmin {
			return answer{}, errAdminDisabled
		}
		if err := s.sameOrigin(p.request); err != nil {
			return answer{}, err
		}
		if err := change(p); err != nil {
			return answer{}, ours(err)
		}
		return answer{}, nil
	}
}

func compact(p *params) error {
	if len(p.tenants) == 0 {
		return nil
	}
	return p.tenants[0].DB().Compact(p.request.Context())
}

// cleanTombstones purges also for a tenant that does not exist, since it may just have been deleted.
func (s *Server) cleanTombstones(p *params) error {
	if err := compact(p); err != nil {
		return err
	}
	return s.purge(p.request.Context())
}

func (s *Server) purge(ctx context.Context) error {
	if s.opts.Purge == nil {
		return nil
	}
	return s.opts.Purge(ctx)
}

func (s *Server) deleteSeries(p *params) error {
	p.requireSelectors()
	start, end := p.span()
	sets, err := p.selectors()
	p.check("match[]", err)
	if p.err != nil || len(p.tenants) == 0 {
		return p.err
	}
	if err := p.tenants[0].DB().Delete(p.request.Context(), start, end, sets...); err != nil {
		return err
	}
	level.Info(s.logger(p.request)).Log("msg", "Deleted series", "match", strings.Join(p.request.Form["match[]"], " or "),
		"start", p.text("start"), "end", p.text("end"))
	return nil
}

func (s *Server) deleteTenant(p *params) error {
	switch {
	case s.opts.Tenants == nil:
		return badData(errors.New("there are no tenants without --tenants.enable"))
	case p.request.Header.Get(tenant.Header) == "":
		// A forgotten header must not cost the default tenant.
		return badData(fmt.Errorf("name the tenant to delete in the header %s", tenant.Header))
	}
	ctx := p.request.Context()
	if err := s.opts.Tenants.Delete(ctx, firstTenant(ctx)); err != nil {
		return err
	}
	level.Info(s.logger(p.request)).Log("msg", "Deleted a tenant")
	return s.purge(ctx)
}
