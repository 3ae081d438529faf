package objstore

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"
	"github.com/minio/minio-go/v7/pkg/signer"
)

func parseEndpoint(text string) (*url.URL, error) {
	if strings.ContainsAny(text, "@?") {
		return nil, errors.New("the endpoint has an @ or a ?: it takes no keys and no parameters")
	}
	full := text
	if !strings.Contains(text, "://") {
		full = "https://" + text
	}
	u, err := url.Parse(strings.TrimSuffix(full, "/"))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.Path != "" {
		return nil, fmt.Errorf("the endpoint %q is not of the form https://host:port or http://host:port", text)
	}
	return u, nil
}

// bucketLookup decides whether requests name the bucket in the host or in the path.
func bucketLookup(endpoint *url.URL, bucket string, o S3Options) (minio.BucketLookupType, error) {
	switch {
	case o.VirtualHost && o.PathStyle:
		return 0, errors.New("both path style and virtual-host style are asked for: choose one")
	case o.VirtualHost && net.ParseIP(endpoint.Hostname()) != nil:
		return 0, fmt.Errorf("virtual-host style needs a host name, but the endpoint %s is an IP address", endpoint)
	case o.VirtualHost, !o.PathStyle && s3utils.IsVirtualHostSupported(*endpoint, bucket):
		return minio.BucketLookupDNS, nil
	}
	return minio.BucketLookupPath, nil
}

// fixedHost sends requests to the AWS endpoint that was given. In its place minio-go puts the
// one that its own table has for the region, or that of us-east-1, and no option stops that.
type fixedHost struct {
	next http.RoundTripper
	host string
	keys *keys
}

func newFixedHost(next http.RoundTripper, endpoint *url.URL, bucket string, lookup minio.BucketLookupType, k *keys) fixedHost {
	host := strings.TrimSuffix(endpoint.Host, map[string]string{"http": ":80", "https": ":443"}[endpoint.Scheme])
	if lookup == minio.BucketLookupDNS {
		host = bucket + "." + host
	}
	return fixedHost{next, host, k}
}

var signedRegion = regexp.MustCompile(`/([^/]+)/s3/aws4_request,`)

func (f fixedHost) RoundTrip(request *http.Request) (*http.Response, error) {
	if request.URL.Host != f.host {
		request = request.Clone(request.Context())
		request.URL.Host, request.Host = f.host, f.host
		// The signature covers the host.
		if region := signedRegion.FindStringSubmatch(request.Header.Get("Authorization")); region != nil {
			k := f.keys.last.Load()
			request = signer.SignV4(*request, k.AccessKeyID, k.SecretAccessKey, k.SessionToken, region[1])
		}
	}
	return f.next.RoundTrip(request)
}
