package objstore

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/minio/minio-go/v7"
)

func (b *bucket) Create(ctx context.Context, name string, data []byte) error {
	return b.do(ctx, "put", []string{name}, func() error {
		s, ok := b.backend.(*s3)
		if !ok {
			return b.create(ctx, name, data)
		}
		// This also answers where nothing can be written.
		if _, err := s.get(ctx, name, 0, 1); err == nil {
			if known := b.conditional.Load(); known != nil && !*known {
				removeBallots(ctx, s, name)
			}
			return ErrExists
		} else if !errors.Is(err, ErrNotFound) {
			return err
		}
		switch conditional, err := b.probeOnce(ctx, s); {
		case err != nil:
			return err
		case conditional:
			return s.create(ctx, name, data)
		}
		return createByBallot(ctx, s, name, data)
	})
}

func (b *bucket) Conditional(ctx context.Context) (conditional bool, err error) {
	s, ok := b.backend.(*s3)
	if !ok {
		return true, nil
	}
	if known := b.conditional.Load(); known != nil {
		return *known, nil
	}
	err = b.do(ctx, "put", nil, func() (err error) {
		conditional, err = b.probeOnce(ctx, s)
		return err
	})
	return conditional, err
}

func (b *bucket) probeOnce(ctx context.Context, s *s3) (bool, error) {
	if err := b.probing.Acquire(ctx, 1); err != nil {
		return false, err
	}
	defer b.probing.Release(1)
	if known := b.conditional.Load(); known != nil {
		return *known, nil
	}
	conditional, err := s.probe(ctx)
	if err == nil {
		b.conditional.Store(&conditional)
	}
	return conditional, err
}

// probeName is the same for all, so a probe removes what one that crashed has left.
const probeName = "probe" + ballotMark + "0"

// probe reports whether the server refuses to overwrite an object when told so. A yes
// is certain. A no may come of others deleting the object meanwhile, and then costs
// only time: see putChosen.
func (s *s3) probe(ctx context.Context) (conditional bool, _ error) {
	data := []byte("probe")
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = s.delete(ctx, []string{probeName}) // If it stays, it is not listed.
	}()
	err := s.put(ctx, probeName, [][]byte{data})
	for try := 0; try < 3 && err == nil && !conditional; try++ {
		err = s.retry(ctx, func() error {
			err := s.uploadIfAbsent(ctx, probeName, data)
			if conditional = exists(err); conditional || unsupported(err) {
				return nil
			}
			return err
		})
	}
	return conditional, err
}

func exists(err error) bool {
	return minio.ToErrorResponse(err).StatusCode == http.StatusPreconditionFailed
}

func unsupported(err error) bool {
	status := minio.ToErrorResponse(err).StatusCode
	return status == http.StatusNotImplemented || status == http.StatusBadRequest && !transient(err)
}

// putChosen stores what ballots have chosen. It still asks the server not to overwrite,
// in case that obeys after all and other replicas rely on it.
func (s *s3) putChosen(ctx context.Context, name string, data []byte) error {
	return s.retry(ctx, func() error {
		switch err := s.uploadIfAbsent(ctx, name, data); {
		case exists(err):
			return ErrExists
		case unsupported(err):
			return s.upload(ctx, name, [][]byte{data}, minio.PutObjectOptions{})
		default:
			return err
		}
	})
}

func (s *s3) uploadIfAbsent(ctx context.Context, name string, data []byte) error {
	var opts minio.PutObjectOptions
	opts.SetMatchETagExcept("*")
	return s.upload(ctx, name, [][]byte{data}, opts)
}

// create is for a server that obeyed If-None-Match when it was probed.
func (s *s3) create(ctx context.Context, name string, data []byte) error {
	unsure := false // An upload may have succeeded without our hearing of it.
	rejected := false
	err := s.retry(ctx, func() error {
		err := s.uploadIfAbsent(ctx, name, data)
		if rejected = unsupported(err); rejected {
			return nil
		} else if !exists(err) {
			unsure = true
			return err
		}
		if unsure {
			stored, err := s.download(ctx, name, 0, int64(len(data))+1)
			if !errors.Is(err, ErrNotFound) && (err != nil || bytes.Equal(stored, data)) {
				return err
			}
		}
		return ErrExists
	})
	if rejected {
		return createByBallot(ctx, s, name, data)
	}
	return err
}
