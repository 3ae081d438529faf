package redisdb

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"strings"
	"sync"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/redis/go-redis/v9"
)

// useSecrets has each new connection read the password and the TLS files, so that they
// can be rotated. It fails if they cannot be read now.
func useSecrets(options *redis.UniversalOptions, o Options, logger log.Logger) error {
	if o.PasswordFile != "" {
		password, err := rereading(logger, o.readPassword)
		if err != nil {
			return err
		}
		user := options.Username
		options.CredentialsProviderContext = func(context.Context) (string, string, error) { return user, password(), nil }
	}
	options.Dialer = redis.NewDialer(&redis.Options{DialTimeout: o.Timeout})
	if options.TLSConfig == nil {
		return nil
	}
	authorities, err := rereading(logger, o.readAuthorities)
	if err != nil {
		return err
	}
	certificates, err := rereading(logger, o.readCertificates)
	if err != nil {
		return err
	}
	options.Dialer = func(ctx context.Context, network, addr string) (net.Conn, error) {
		config := options.TLSConfig.Clone()
		config.RootCAs, config.Certificates = authorities(), certificates()
		return redis.NewDialer(&redis.Options{DialTimeout: o.Timeout, TLSConfig: config})(ctx, network, addr)
	}
	return nil
}

// rereading reads a value, and returns a function that reads it again. While that fails, as
// it may in the middle of a rotation, the function warns once and returns the last good value.
func rereading[T any](logger log.Logger, read func(last T) (T, error)) (func() T, error) {
	var (
		mu      sync.Mutex
		failure string
		none    T
	)
	last, err := read(none)
	return func() T {
		mu.Lock()
		defer mu.Unlock()
		switch value, err := read(last); {
		case err == nil:
			last, failure = value, ""
		case err.Error() != failure:
			failure = err.Error()
			level.Warn(logger).Log("msg", "Connecting to Redis with what a file last held", "err", err)
		}
		return last
	}, err
}

func (o Options) readPassword(last string) (string, error) {
	content, err := os.ReadFile(o.PasswordFile)
	if err != nil {
		return "", fmt.Errorf("reading the Redis password: %w", err)
	}
	password := strings.TrimRight(strings.TrimPrefix(string(content), "\ufeff"), "\r\n")
	if password == "" && last != "" { // A file is empty for a moment when it is written in place.
		return "", fmt.Errorf("the Redis password file %s is empty", o.PasswordFile)
	}
	return password, nil
}

// readAuthorities returns nil for those of the system.
func (o Options) readAuthorities(*x509.CertPool) (*x509.CertPool, error) {
	if o.CAFile == "" {
		return nil, nil
	}
	pem, err := os.ReadFile(o.CAFile)
	if err != nil {
		return nil, fmt.Errorf("reading the Redis CA: %w", err)
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("the Redis CA file %s holds no PEM certificate", o.CAFile)
	}
	return pool, nil
}

func (o Options) readCertificates([]tls.Certificate) ([]tls.Certificate, error) {
	if o.CertFile == "" && o.KeyFile == "" {
		return nil, nil
	}
	cert, err := tls.LoadX509KeyPair(o.CertFile, o.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("reading the Redis client certificate %q and its key %q: %w", o.CertFile, o.KeyFile, err)
	}
	return []tls.Certificate{cert}, nil
}
