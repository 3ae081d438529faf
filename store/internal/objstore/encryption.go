package objstore

import (
	"fmt"
	"net/http"
	"sync"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/minio/minio-go/v7/pkg/encrypt"
)

// The values of S3Options.SSE, which are those of S3's own header.
const (
	sseS3  = "AES256"
	sseKMS = "aws:kms"
)

// encryption returns what uploads ask of the server, or nil.
func (o S3Options) encryption() (encrypt.ServerSide, error) {
	switch {
	case o.SSE == sseKMS:
		return encrypt.NewSSEKMS(o.SSEKMSKeyID, nil)
	case o.SSE != sseS3 && o.SSE != "":
		return nil, fmt.Errorf("the server-side encryption %q is neither %s nor %s", o.SSE, sseS3, sseKMS)
	case o.SSEKMSKeyID != "":
		return nil, fmt.Errorf("the KMS key %q is given, but the server-side encryption is not %s", o.SSEKMSKeyID, sseKMS)
	case o.SSE == sseS3:
		return encrypt.NewSSE(), nil
	}
	return nil, nil
}

// encryptionCheck warns once of a server that takes an upload without confirming its encryption.
// Some that cannot encrypt ignore the request.
type encryptionCheck struct {
	next   http.RoundTripper
	logger log.Logger
	warn   sync.Once
}

func (c *encryptionCheck) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := c.next.RoundTrip(request)
	asked := request.Header.Get(encrypt.SseGenericHeader)
	if err == nil && asked != "" && response.StatusCode == http.StatusOK && response.Header.Get(encrypt.SseGenericHeader) != asked {
		c.warn.Do(func() {
			level.Warn(c.logger).Log("msg", "The S3 server does not confirm server-side encryption, so objects may be stored without it", "sse", asked, "host", request.URL.Host)
		})
	}
	return response, err
}
