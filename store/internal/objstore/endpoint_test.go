package objstore

import (
	"context"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// divert makes every connection of a bucket go to the test's server, with no proxy and no
// look-up of a name. It returns the hosts that the requests were for.
func divert(b Bucket, server *testenv.S3Server) (hosts *[]string) {
	local := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, server.Addr)
	}}
	hosts = new([]string)
	b.(*bucket).backend.(*s3).transport.next = roundTripper(func(r *http.Request) (*http.Response, error) {
		*hosts = append(*hosts, r.URL.Host)
		return local.RoundTrip(r)
	})
	return hosts
}

// The server checks each signature, which covers the host.
func TestEndpointIsUsedAsGiven(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		endpoint, region string
		options          S3Options
		inHost           bool
	}{
		{"s3.eu-west-1.amazonaws.com", "eu-west-1", S3Options{}, true},
		{"s3.eu-west-1.amazonaws.com:80", "eu-west-1", S3Options{PathStyle: true}, false},
		{"s3.dualstack.eu-west-1.amazonaws.com", "eu-west-1", S3Options{}, true},
		{"s3-eu-west-1.amazonaws.com", "eu-west-1", S3Options{}, true},
		{"s3.amazonaws.com", "eu-west-1", S3Options{}, true},
		{"s3.xx-new-9.amazonaws.com", "xx-new-9", S3Options{PathStyle: true}, false},
		{"s3-fips.us-east-2.amazonaws.com", "us-east-2", S3Options{}, true},
		{"bucket.vpce-0a1b-2c3d.s3.eu-west-1.vpce.amazonaws.com", "eu-west-1", S3Options{}, true},
		{"storage.test", "here", S3Options{}, false},
		{"storage.test", "here", S3Options{VirtualHost: true}, true},
	} {
		t.Run(tc.endpoint, func(t *testing.T) {
			want, flags := strings.TrimSuffix(tc.endpoint, ":80"), []string{"--region=" + tc.region}
			if tc.inHost {
				want, flags = "metrics."+want, append(flags, "--virtual-domain="+want)
			}
			server, o := testenv.S3(t, flags...), tc.options
			o.Endpoint, o.Region, o.CredentialsFile = "http://"+tc.endpoint, tc.region, optionsFor(t, server).CredentialsFile
			b := open(t, "s3://metrics/prefix", o)
			hosts := divert(b, server)
			require.NoError(t, b.Create(t.Context(), "a b", []byte("content")))
			require.FileExists(t, server.Dir+"/prefix/a b")
			requireHolds(t, b, "a b", "content")
			require.Equal(t, []string{"a b"}, names(t, b, ""))
			require.NoError(t, b.Delete(t.Context(), "a b"))
			require.Equal(t, []string{want}, slices.Compact(*hosts))
		})
	}
}
