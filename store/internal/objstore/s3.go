package objstore

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"golang.org/x/sync/errgroup"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

const (
	// attempts is how often a request is tried. One that stalls counts twice.
	attempts        = 4
	firstRetryPause = 50 * time.Millisecond
	parallelDeletes = 8
)

// S3Options say how to reach a bucket.
type S3Options struct {
	// Endpoint is a URL, or a host for HTTPS. Without it, AWS_ENDPOINT_URL_S3,
	// AWS_ENDPOINT_URL or AWS is used.
	Endpoint string
	// Region falls back on AWS_REGION and AWS_DEFAULT_REGION, and then the server is asked, once.
	Region string
	// CAFile holds the PEM certificates that the server's must descend from.
	CAFile string
	// CredentialsFile is in the format of AWS's shared credentials, and takes the
	// place of the keys in the environment.
	CredentialsFile string
	// PathStyle puts the bucket in the path also for the providers that prefer it in the host.
	PathStyle bool
	// IAM allows instance, container and web-identity credentials, if there are no keys.
	IAM bool
}

type s3 struct {
	client         minio.Core
	transport      *transport
	keys           *keys
	bucket, prefix string
}

func newS3(bucket, prefix string, o S3Options) (*s3, error) {
	endpoint, err := parseEndpoint(cmp.Or(o.Endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), "s3.amazonaws.com"))
	if err != nil {
		return nil, err
	}
	s := &s3{bucket: bucket, prefix: prefix}
	if o.CAFile != "" && endpoint.Scheme == "http" {
		return nil, fmt.Errorf("a CA file is given, but the endpoint %s does not use TLS", endpoint)
	}
	if s.transport, err = newTransport(o.CAFile); err != nil {
		return nil, err
	}
	if s.keys, err = findKeys(o); err != nil {
		return nil, err
	}
	options := &minio.Options{
		Creds: credentials.New(s.keys), Secure: endpoint.Scheme == "https", Transport: s.transport,
		Region:     cmp.Or(o.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
		MaxRetries: 1, // Its retries do not cover the reading of a body.
	}
	if o.PathStyle {
		options.BucketLookup = minio.BucketLookupPath
	}
	s.client.Client, err = minio.New(endpoint.Host, options)
	return s, err
}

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

// retry runs a request until it has an answer that another try would not change.
func (s *s3) retry(ctx context.Context, request func() error) error {
	for left, pause := attempts, firstRetryPause; ; pause *= 2 {
		err := request()
		if err == nil || errors.Is(err, ErrNotFound) || errors.Is(err, ErrExists) {
			return err
		}
		if left--; errors.As(err, new(stalled)) {
			left--
		}
		if left <= 0 || !transient(err) || fault.Pause(ctx, pause/2+rand.N(pause)) != nil {
			return s.explain(err)
		}
	}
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
	return reply.StatusCode >= 500 || reply.StatusCode == http.StatusTooManyRequests || reply.StatusCode == http.StatusRequestTimeout
}

// explain does not wrap, so that a timeout of the network cannot pass for the caller's own.
func (s *s3) explain(err error) error {
	text := s.keys.redact(err.Error())
	if reply, ok := errors.AsType[minio.ErrorResponse](err); ok {
		text = fmt.Sprintf("%s answers %s: %s", s.client.EndpointURL(), reply.Code, strings.Join(strings.Fields(text), " "))
		if reply.StatusCode == http.StatusForbidden && s.keys.source == nil {
			text += " (there are no keys: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give a credentials file)"
		}
	}
	return errors.New(text)
}

func (s *s3) upload(ctx context.Context, name string, data [][]byte, opts minio.PutObjectOptions) error {
	sum, size := md5.New(), 0
	for _, part := range data {
		sum.Write(part)
		size += len(part)
	}
	// Content-MD5 is the one check of an upload that every server makes.
	opts.DisableContentSha256 = true
	body := net.Buffers(slices.Clone(data))
	_, err := s.client.PutObject(ctx, s.bucket, s.prefix+name, &body, int64(size), base64.StdEncoding.EncodeToString(sum.Sum(nil)), "", opts)
	return err
}

func (s *s3) put(ctx context.Context, name string, data [][]byte) error {
	return s.retry(ctx, func() error { return s.upload(ctx, name, data, minio.PutObjectOptions{}) })
}

func (s *s3) get(ctx context.Context, name string, off, length int64) (data []byte, err error) {
	err = s.retry(ctx, func() (err error) {
		data, err = s.download(ctx, name, off, length)
		return err
	})
	return data, err
}

func (s *s3) download(ctx context.Context, name string, off, length int64) ([]byte, error) {
	var opts minio.GetObjectOptions
	if length >= 0 {
		opts.Set("Range", fmt.Sprintf("bytes=%d-%d", off, off+max(length, 1)-1))
	} else if length = math.MaxInt64; off > 0 {
		opts.Set("Range", fmt.Sprintf("bytes=%d-", off))
	}
	body, info, header, err := s.client.GetObject(ctx, s.bucket, s.prefix+name, opts)
	switch reply := minio.ToErrorResponse(err); {
	case reply.Code == minio.NoSuchKey:
		return nil, ErrNotFound
	case reply.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		return nil, nil
	case err != nil:
		return nil, err
	}
	defer body.Close()
	if header.Get("Content-Range") == "" { // The answer is the whole object.
		if _, err := io.CopyN(io.Discard, body, off); err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
	}
	// With room to spare, the buffer meets the end of the body without growing.
	data := bytes.NewBuffer(make([]byte, 0, max(0, min(info.Size, length, 1<<30))+bytes.MinRead))
	if _, err := data.ReadFrom(io.LimitReader(body, length)); err != nil {
		return nil, err
	}
	return data.Bytes(), nil
}

func (s *s3) list(ctx context.Context, prefix string) (objects []Object, err error) {
	last := "" // A retry goes on from here.
	err = s.retry(ctx, func() error {
		opts := minio.ListObjectsOptions{Prefix: s.prefix + prefix, Recursive: true, StartAfter: last, FetchOwner: new(false)}
		for o := range s.client.ListObjectsIter(ctx, s.bucket, opts) {
			if o.Err != nil {
				return o.Err
			}
			if last = o.Key; !strings.HasSuffix(o.Key, "/") { // Consoles make such objects for folders.
				objects = append(objects, Object{strings.TrimPrefix(o.Key, s.prefix), o.Size, o.LastModified})
			}
		}
		return ctx.Err() // The listing ends without an error if that is set.
	})
	return objects, err
}

// delete sends a request for each object, since not every provider takes several at once.
func (s *s3) delete(ctx context.Context, names []string) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelDeletes)
	for _, name := range names {
		group.Go(func() error {
			return s.retry(ctx, func() error {
				err := s.client.RemoveObject(ctx, s.bucket, s.prefix+name, minio.RemoveObjectOptions{})
				if minio.ToErrorResponse(err).Code == minio.NoSuchKey {
					return nil
				}
				return err
			})
		})
	}
	return group.Wait()
}
