package testenv

import (
	"bufio"
	"fmt"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// RedisServer is a real redis-server that belongs to one test.
type RedisServer struct {
	*Process
	URL    string        // redis://127.0.0.1:port
	Addr   string        // 127.0.0.1:port
	Dir    string        // holds its files
	Client *redis.Client // connects as the default user, with no password
}

// Redis starts a redis-server that keeps nothing on disk, unless args such as "--appendonly", "yes" say
// otherwise.
func Redis(t testing.TB, args ...string) *RedisServer {
	t.Helper()
	port := Port(t)
	s := &RedisServer{Addr: loopback(port), Dir: t.TempDir()}
	s.URL = "redis://" + s.Addr
	args = append([]string{"--bind", "127.0.0.1", "--port", strconv.Itoa(port), "--dir", s.Dir, "--save", ""}, args...)
	s.Process = Start(t, func() error { return PingRedis(s.Addr) }, Program(t, "redis-server"), args...)
	s.Client = redis.NewClient(&redis.Options{Addr: s.Addr, ReadTimeout: Patience})
	t.Cleanup(func() { _ = s.Client.Close() })
	return s
}

// PingRedis returns nil if a Redis at addr has loaded its data, even if it then asks for a password. It
// does without go-redis, which logs refused connections and backs off after them.
func PingRedis(addr string) error {
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	if err := conn.SetDeadline(time.Now().Add(Patience)); err != nil {
		return err
	}
	if _, err := conn.Write([]byte("PING\r\n")); err != nil {
		return err
	}
	reply, err := bufio.NewReader(conn).ReadString('\n')
	if err != nil {
		return err
	}
	if strings.HasPrefix(reply, "-LOADING") {
		return fmt.Errorf("redis at %s is loading", addr)
	}
	return nil
}
