package redisdb

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// Options say how to reach Redis.
type Options struct {
	// URL is one of these. The scheme rediss means TLS.
	//
	//	redis://[user:password@]host[:port][,host:port...][/db]
	//	redis+sentinel://[user:password@]host[:port][,host:port...]/master[/db]
	//	unix://[user:password@]/path[?db=n]
	//
	// A Cluster is detected from any of its nodes. The user and password are
	// those of the data nodes: Sentinel's own go in the parameters
	// sentinel_username and sentinel_password.
	URL string
	// PasswordFile holds a password that replaces the URL's. Like the next three,
	// it is read again for each new connection.
	PasswordFile string
	// CAFile, CertFile and KeyFile are PEM files for TLS.
	CAFile, CertFile, KeyFile string
	// ServerName is what the certificate of every node and Sentinel must name, in
	// place of the host or IP address at which it is reached.
	ServerName string
	// WaitReplicas is how many Redis replicas must have a write before it succeeds.
	WaitReplicas int
	// Timeout bounds each round trip.
	Timeout time.Duration
}

// parseOptions never quotes the URL in an error, since it may hold a password.
func parseOptions(o Options) (options *redis.UniversalOptions, network string, err error) {
	u, hosts, err := splitURL(o.URL)
	if err != nil {
		return nil, "", err
	}
	options = &redis.UniversalOptions{
		Username:                 u.User.Username(),
		Protocol:                 2,
		DisableIdentity:          true,
		DialTimeout:              o.Timeout,
		ReadTimeout:              o.Timeout,
		WriteTimeout:             o.Timeout,
		ContextTimeoutEnabled:    true,
		MaxRetries:               1,
		DialerRetries:            1,
		ConnMaxIdleTime:          time.Minute,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	options.Password, _ = u.User.Password()

	params := u.Query()
	take := func(name string) string {
		defer params.Del(name)
		return params.Get(name)
	}
	database, port := strings.Trim(u.Path, "/"), "6379"
	network = "tcp"
	switch u.Scheme {
	case "redis", "rediss":
	case "redis+sentinel", "rediss+sentinel":
		options.MasterName, database, _ = strings.Cut(database, "/")
		options.SentinelUsername, options.SentinelPassword, port = take("sentinel_username"), take("sentinel_password"), "26379"
		if options.MasterName == "" {
			return nil, "", errors.New("the Redis URL names no master: write redis+sentinel://host:26379/master")
		}
	case "unix":
		network, database, hosts, options.Addrs = "unix", "", nil, []string{u.Path}
	default:
		return nil, "", errors.New("the Redis URL must start with redis://, rediss://, redis+sentinel://, rediss+sentinel:// or unix://")
	}
	for _, host := range hosts {
		if _, _, err := net.SplitHostPort(host); err != nil {
			host = net.JoinHostPort(strings.Trim(host, "[]"), port)
		}
		options.Addrs = append(options.Addrs, host)
	}
	if options.DB, err = strconv.Atoi(cmp.Or(take("db"), database, "0")); err != nil {
		return nil, "", errors.New("the database in the Redis URL is not a number")
	}
	if len(params) > 0 {
		return nil, "", errors.New("the Redis URL has a parameter other than db, sentinel_username and sentinel_password")
	}
	_, _, notHostAndPort := net.SplitHostPort(o.ServerName)
	switch secure := strings.HasPrefix(u.Scheme, "rediss"); {
	case notHostAndPort == nil:
		err = fmt.Errorf("the TLS server name %q for Redis must be a host name alone, with no scheme or port", o.ServerName)
	case secure:
		options.TLSConfig = &tls.Config{MinVersion: tls.VersionTLS12, ServerName: o.ServerName}
	case o.CAFile != "" || o.CertFile != "" || o.KeyFile != "":
		err = errors.New("TLS files are given for Redis, but its URL does not start with rediss")
	case o.ServerName != "":
		err = fmt.Errorf("the TLS server name %q is given for Redis, but its URL does not start with rediss", o.ServerName)
	}
	return options, network, err
}

// splitURL takes out the list of hosts, which package url does not accept.
func splitURL(text string) (*url.URL, []string, error) {
	malformed := errors.New("the Redis URL is malformed: write redis://user:password@host:6379, with any of /?#%@ in the password percent-encoded")
	scheme, rest, ok := strings.Cut(text, "://")
	if !ok {
		return nil, nil, malformed
	}
	end := strings.IndexAny(rest+"/", "/?#")
	start := strings.LastIndex(rest[:end], "@") + 1
	hosts := strings.Split(rest[start:end], ",")
	u, err := url.Parse(scheme + "://" + rest[:start] + "host" + rest[end:])
	if err != nil || u.Fragment != "" {
		return nil, nil, malformed
	}
	if u.Scheme == "unix" {
		return u, nil, nil
	}
	for _, host := range hosts {
		// An @ in the path means that part of a password would be taken for a host.
		if _, err := url.Parse("//" + host); err != nil || host == "" || strings.Contains(u.Path, "@") {
			return nil, nil, malformed
		}
	}
	return u, hosts, nil
}
