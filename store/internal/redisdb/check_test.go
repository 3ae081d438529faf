package redisdb

import (
	"bytes"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/go-kit/log"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/metrics"
)

// hidePolicy returns the address of a proxy to a real Redis which, like some hosted ones, leaves the policy out of INFO.
func hidePolicy(t *testing.T, addr string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	relay := func(client net.Conn) {
		defer client.Close()
		server, err := net.Dial("tcp", addr)
		if err != nil {
			return
		}
		go func() {
			_, _ = io.Copy(server, client)
			_ = server.Close()
		}()
		for reply := make([]byte, 64<<10); err == nil; {
			var n int
			n, err = server.Read(reply)
			_, _ = client.Write(bytes.ReplaceAll(reply[:n], []byte("maxmemory_policy"), []byte("something_hidden")))
		}
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go relay(client)
		}
	}()
	return listener.Addr().String()
}

func TestEachRunOfRedisGetsItsWarningsOnce(t *testing.T) {
	t.Parallel()
	var logs strings.Builder
	server := testenv.Redis(t)
	c, err := Connect(t.Context(), Options{URL: "redis://" + hidePolicy(t, server.Addr), Timeout: time.Minute}, false, metrics.New(), log.NewLogfmtLogger(&logs))
	require.NoError(t, err)
	defer c.Close()
	for run := 1; run <= 2; run++ {
		for range 2 {
			require.NoError(t, server.Client.ClientKillByFilter(t.Context(), "type", "normal").Err())
			testenv.Eventually(t, func() error { return c.Namespace("test").Meta().Set(t.Context(), "a", 1) })
		}
		require.Equal(t, run, strings.Count(logs.String(), "does not tell its maxmemory-policy"))
		require.Equal(t, run, strings.Count(logs.String(), "no append-only persistence"))
		server.Restart()
	}
}

func TestFirstWriteToARedisThatEvictsIsNotAcknowledged(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t)
	meta := connect(t, server.URL).Namespace("test").Meta()
	require.NoError(t, meta.Set(t.Context(), "a", 1))
	server.Args = append(server.Args, "--maxmemory-policy", "allkeys-random")
	server.Restart()
	err := meta.Set(t.Context(), "a", 2)
	require.ErrorIs(t, err, fault.ErrUnavailable)
	require.ErrorContains(t, err, "maxmemory-policy allkeys-random")
}
