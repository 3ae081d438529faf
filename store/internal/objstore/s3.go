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
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/go-kit/log"
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/encrypt"
	"github.com/minio/minio-go/v7/pkg/s3utils"
	"golang.org/x/sync/errgroup"
)

const parallelDeletes = 8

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
	// VirtualHost puts it in the host also for the others.
	VirtualHost bool
	// IAM takes instance, container or web-identity credentials, unless there is a
	// CredentialsFile or the environment has keys.
	IAM bool
	// SSE asks the server to encrypt what is uploaded: AES256 is SSE-S3, and aws:kms is SSE-KMS.
	SSE string
	// SSEKMSKeyID is the key for aws:kms, in place of the account's default.
	SSEKMSKeyID string
	// Logger is told of settings that have no effect. The default is the store's.
	Logger log.Logger
}

type s3 struct {
	client           minio.Core
	transport        *transport
	keys             *keys
	bucket, prefix   string
	encryption       encrypt.ServerSide
	throttlePatience time.Duration
}

func newS3(bucket, prefix string, o S3Options) (*s3, error) {
	if o.Logger == nil {
		o.Logger = log.NewNopLogger()
	}
	given := cmp.Or(o.Endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))
	endpoint, err := parseEndpoint(cmp.Or(given, "s3.amazonaws.com"))
	if err != nil {
		return nil, err
	}
	s := &s3{bucket: bucket, prefix: prefix, throttlePatience: throttlePatience}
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
	if options.BucketLookup, err = bucketLookup(endpoint, bucket, o); err != nil {
		return nil, err
	}
	// The host of an S3 Express bucket follows from its name.
	if given != "" && s3utils.IsAmazonEndpoint(*endpoint) && !s3utils.IsS3ExpressBucket(bucket) {
		options.Transport = newFixedHost(options.Transport, endpoint, bucket, options.BucketLookup, s.keys)
	}
	if s.encryption, err = o.encryption(); err != nil {
		return nil, err
	} else if s.encryption != nil {
		options.Transport = &encryptionCheck{next: options.Transport, logger: o.Logger}
	}
	if s.client.Client, err = minio.New(endpoint.Host, options); err == nil && given != "" {
		s.client.SetS3EnableDualstack(strings.Contains(endpoint.Host, "dualstack"))
	}
	return s, err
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
	opts.DisableContentSha256, opts.ServerSideEncryption = true, s.encryption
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
