package adapter

import (
	"context"
	"errors"
	"strings"

	"github.com/go-kit/log/level"
)

var errAdminDisabled = errors.New("admin APIs disabled")

// admin guards an endpoint that changes what is stored.
func (s *Server) admin(change func(context.Context, *params) error) endpoint {
	return func(ctx context.Context, p *params) (answer, error) {
		if !s.opts.EnableAdmin {
			return answer{}, errAdminDisabled
		}
		if err := s.sameOrigin(p.request); err != nil {
			return answer{}, err
		}
		if err := change(ctx, p); err != nil {
			return answer{}, ours(err)
		}
		return answer{}, nil
	}
}

func (s *Server) compact(ctx context.Context, _ *params) error {
	return s.db.Compact(ctx)
}

func (s *Server) deleteSeries(ctx context.Context, p *params) error {
	p.requireSelectors()
	start, end := p.span()
	sets, err := s.selectors(p)
	p.check("match[]", err)
	if p.err != nil {
		return p.err
	}
	if err := s.db.Delete(ctx, start, end, sets...); err != nil {
		return err
	}
	level.Info(s.opts.Logger).Log("msg", "Deleted series", "match", strings.Join(p.request.Form["match[]"], " or "),
		"start", p.text("start"), "end", p.text("end"), "client", p.request.RemoteAddr)
	return nil
}
