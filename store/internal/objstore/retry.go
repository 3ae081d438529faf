package objstore

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

const (
	// attempts is how often a request is tried. One that stalls counts twice, and one that is throttled not at all.
	attempts        = 4
	firstRetryPause = 50 * time.Millisecond
	maxRetryPause   = time.Second
	// throttlePatience is how long a server may ask a request to slow down.
	throttlePatience = 10 * time.Second
)

// retry runs a request until it has an answer that another try would not change.
func (s *s3) retry(ctx context.Context, request func() error) error {
	var throttledSince time.Time
	for left, pause := attempts, firstRetryPause; ; pause = min(2*pause, maxRetryPause) {
		err := request()
		switch {
		case err == nil || errors.Is(err, ErrNotFound) || errors.Is(err, ErrExists):
			return err
		case errors.As(err, new(stalled)):
			left -= 2
		case !throttled(err):
			left--
		case throttledSince.IsZero():
			throttledSince = time.Now()
		case time.Since(throttledSince) >= s.throttlePatience:
			left = 0
		}
		if left <= 0 || !transient(err) || fault.Pause(ctx, pause/2+rand.N(pause)) != nil {
			return s.explain(err)
		}
	}
}

// throttled tells a server that is busy from the bare 503 of a proxy whose server is down.
// MinIO says SlowDownRead and SlowDownWrite.
func throttled(err error) bool {
	reply, _ := errors.AsType[minio.ErrorResponse](err)
	return reply.StatusCode == http.StatusTooManyRequests || strings.HasPrefix(reply.Code, "SlowDown") || reply.Code == "ServiceUnavailable"
}

func transient(err error) bool {
	reply, ok := errors.AsType[minio.ErrorResponse](err)
	if !ok {
		return true
	}
	switch reply.Code {
	case "RequestTimeout", "BadDigest", "IncompleteBody", "ConditionalRequestConflict", "OperationAborted", "ExpiredToken":
		return true
	}
	return throttled(err) || reply.StatusCode >= 500 || reply.StatusCode == http.StatusRequestTimeout
}
