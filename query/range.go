package query

import (
	"context"
	"time"

	"github.com/redband-tsdb/redband/query/internal/pipe"
)

// Range answers PromQL or a pipe from req.Start to req.End.
func (e *Engine) Range(ctx context.Context, req Request) (*Result, error) {
	ctx, done, err := e.admit(ctx, "range")
	if err != nil {
		return nil, err
	}
	var result *Result
	switch {
	case req.End.Before(req.Start):
		err = badRequestf("end timestamp must not be before start time")
	case req.Step != 0 && req.Step < time.Millisecond:
		err = badRequestf("step %s is below the smallest, 1ms", req.Step)
	case req.MaxDataPoints < 0:
		err = badRequestf("max_data_points %d is negative", req.MaxDataPoints)
	case pipe.Is(req.Query):
		result, err = e.rangePipe(ctx, req)
	case req.Step == 0:
		result, err = e.rangeWithoutStep(ctx, req)
	default:
		result, err = e.rangeWithStep(ctx, req)
	}
	return result, done(err)
}
