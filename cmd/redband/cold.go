package main

import (
	"context"
	"errors"
	"net/url"
	"path/filepath"

	"github.com/alecthomas/kingpin/v2"
	"github.com/go-kit/log"
	"github.com/go-kit/log/level"

	"github.com/redband-tsdb/redband/store"
)

// addColdFlags adds the flags that say where the cold tier is.
func (d *database) addColdFlags(cmd *kingpin.CmdClause) {
	cold, s3 := &d.store.Cold, &d.store.Cold.S3
	cmd.Flag("cold.url", "Where old data goes: file:///path, s3://bucket/prefix or none. A new embedded database gets cold/ under --data.dir.").
		PlaceHolder("URL").StringVar(&cold.URL)
	cmd.Flag("cold.read-only", "Fill an empty Redis from the cold store or backup at --cold.url, and never change that. Writes get 503.").BoolVar(&cold.ReadOnly)
	cmd.Flag("cold.s3.endpoint", "URL of an S3 server other than AWS. By default AWS_ENDPOINT_URL_S3 or AWS_ENDPOINT_URL.").PlaceHolder("URL").StringVar(&s3.Endpoint)
	cmd.Flag("cold.s3.region", "Region of the bucket. By default AWS_REGION.").PlaceHolder("NAME").StringVar(&s3.Region)
	cmd.Flag("cold.s3.path-style", "Name the bucket in the path of a request, and not in its host.").BoolVar(&s3.PathStyle)
	cmd.Flag("cold.s3.virtual-host", "Name the bucket in the host of a request, for a server that takes no other form.").BoolVar(&s3.VirtualHost)
	cmd.Flag("cold.s3.ca-file", "Certificate authorities to trust for S3, in place of the system's.").PlaceHolder("FILE").StringVar(&s3.CAFile)
	cmd.Flag("cold.s3.credentials-file", "AWS credentials file, in place of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.").PlaceHolder("FILE").StringVar(&s3.CredentialsFile)
	cmd.Flag("cold.s3.iam", "Get keys from the instance, container or web identity that redband runs as.").BoolVar(&s3.IAM)
	cmd.Flag("cold.s3.sse", "Server-side encryption to ask for with each upload: AES256 (SSE-S3) or aws:kms (SSE-KMS). By default the bucket's own setting holds.").PlaceHolder("KIND").StringVar(&s3.SSE)
	cmd.Flag("cold.s3.sse-kms-key-id", "ID or ARN of the key for aws:kms, in place of the account's default key.").PlaceHolder("KEY").StringVar(&s3.SSEKMSKeyID)
}

// addMoveFlags adds the flags of the cold tier that only a server needs.
func (d *database) addMoveFlags(cmd *kingpin.CmdClause) {
	bindDuration(cmd.Flag("cold.after", "Age at which data leaves Redis for the cold tier."), &d.store.Cold.After, store.DefaultColdAfter)
	bindBytes(cmd.Flag("cold.cache-size", "Memory for pages and indexes read from the cold tier."), &d.store.Cold.CacheBytes, store.DefaultColdCacheBytes)
}

// folderURL returns the file:// URL of a folder.
func folderURL(dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	return (&url.URL{Scheme: "file", Path: dir}).String(), err
}

func addRebuild(app *kingpin.Application) (*kingpin.CmdClause, action) {
	cmd := app.Command("rebuild", "Rebuild a lost Redis from the cold tier, for all tenants. It refuses while the last owner is alive.")
	var d database
	d.addFlags(cmd)
	return cmd, func(ctx context.Context, logger log.Logger) error {
		stop, err := d.borrow(ctx, logger)
		if err != nil {
			return err
		}
		namespaces, err := store.Rebuild(ctx, d.store)
		for _, name := range namespaces {
			level.Info(logger).Log("msg", "Database rebuilt", "namespace", name)
		}
		return errors.Join(err, stop())
	}
}
