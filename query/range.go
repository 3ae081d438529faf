package query

import "context"

// Range answers a query over [req.Start, req.End].
func (e *Engine) Range(ctx context.Context, req Request) (*Result, error) {
	ctx, done, err := e.admit(ctx, "range")
	if err != nil {
		return nil, err
	}
	result, err := e.rangePromQL(ctx, req, false)
	return result, done(err)
}
