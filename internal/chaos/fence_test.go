package chaos

import (
	"testing"

	"github.com/redband-tsdb/redband/internal/testenv"
)

func TestS3WithoutConditionalWrites(t *testing.T) {
	random := begin(t)
	s3 := startS3(t)
	_, shared := singleRedis(t)
	shared = s3.give(shared)
	shared.cold.S3.Endpoint = s3.Proxy(t, testenv.Ignores).URL
	a, b := replica(t, shared), replica(t, shared)
	l := startLoad(t, random, a, b)
	l.progress(20)
	l.await(&l.compactions, 2**rounds)
	audit(t, shared, l.stop(), a, b)
}
