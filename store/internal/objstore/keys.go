package objstore

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-kit/log/level"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// rereadPeriod is how soon keys that were rotated in a file are used.
const rereadPeriod = time.Minute

// keys is a credentials.Provider that can keep what it provides out of errors.
type keys struct {
	source credentials.Provider // Nil for requests without a signature.
	file   string               // That of source, if it reads one.
	last   atomic.Pointer[retrieved]
}

type retrieved struct {
	credentials.Value
	at time.Time
}

// findKeys picks the first of: the file that is given, the environment, IAM if
// that is asked for, and the file that AWS's tools share.
func findKeys(o S3Options) (*keys, error) {
	overridesIAM := func(source string) {
		if o.IAM {
			level.Warn(o.Logger).Log("msg", "The IAM role is not used for S3, since keys are given", "keys", source)
		}
	}
	if o.CredentialsFile != "" {
		overridesIAM(o.CredentialsFile)
		return fileKeys(o.CredentialsFile)
	}
	env := &credentials.EnvAWS{}
	switch v, _ := env.Retrieve(); { // It cannot fail.
	case v.AccessKeyID != "" && v.SecretAccessKey != "":
		overridesIAM("AWS_ACCESS_KEY_ID")
		return &keys{source: env}, nil
	case v.AccessKeyID != "" || v.SecretAccessKey != "":
		return nil, errors.New("only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set")
	}
	if o.IAM {
		return &keys{source: &credentials.IAM{Client: &http.Client{Timeout: readPatience}}}, nil
	}
	if file := os.Getenv("AWS_SHARED_CREDENTIALS_FILE"); file != "" {
		return fileKeys(file)
	}
	if home, err := os.UserHomeDir(); err == nil {
		if k, err := fileKeys(filepath.Join(home, ".aws", "credentials")); err == nil {
			return k, nil
		}
	}
	return &keys{}, nil
}

func fileKeys(file string) (*keys, error) {
	k := &keys{source: &credentials.FileAWSCredentials{Filename: file}, file: file}
	_, err := k.Retrieve()
	return k, err
}

func (k *keys) Retrieve() (credentials.Value, error) { return k.RetrieveWithCredContext(nil) }

func (k *keys) RetrieveWithCredContext(cc *credentials.CredContext) (credentials.Value, error) {
	if k.source == nil {
		return credentials.Value{SignerType: credentials.SignatureAnonymous}, nil
	}
	v, err := k.source.RetrieveWithCredContext(cc)
	switch _, unreadable := errors.AsType[*fs.PathError](err); {
	case k.file != "" && !unreadable && (err != nil || v.AccessKeyID == ""):
		// The parser's error quotes the line, which may be a key.
		return credentials.Value{}, fmt.Errorf("the credentials file %s has no section [%s] with aws_access_key_id and aws_secret_access_key, or is malformed",
			k.file, cmp.Or(os.Getenv("AWS_PROFILE"), "default"))
	case err != nil:
		return v, fmt.Errorf("getting credentials: %w", err)
	}
	k.last.Store(&retrieved{v, time.Now()})
	return v, nil
}

func (k *keys) IsExpired() bool {
	if last := k.last.Load(); k.file != "" {
		return last == nil || time.Since(last.at) > rereadPeriod
	}
	return k.source != nil && k.source.IsExpired()
}

// redact takes the keys out of a text, since a server may quote them.
func (k *keys) redact(text string) string {
	if last := k.last.Load(); last != nil {
		for _, secret := range []string{last.SessionToken, last.SecretAccessKey, last.AccessKeyID} {
			if secret != "" {
				text = strings.ReplaceAll(text, secret, "<key>")
			}
		}
	}
	return text
}
