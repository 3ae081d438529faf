package redisdb

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"github.com/go-kit/log"
	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/metrics"
)

func TestRedisURLs(t *testing.T) {
	t.Parallel()
	options, _, err := parseOptions(Options{URL: "rediss+sentinel://app:p%40ss@a,[::1]:1/main/2?sentinel_password=s"})
	require.NoError(t, err)
	require.Equal(t, []any{[]string{"a:26379", "[::1]:1"}, "main", 2, "app", "p@ss", "s", true},
		[]any{options.Addrs, options.MasterName, options.DB, options.Username, options.Password, options.SentinelPassword, options.TLSConfig != nil})
	options, network, err := parseOptions(Options{URL: "unix://:pw@/run/a%20b.sock?db=1"})
	require.NoError(t, err)
	require.Equal(t, []any{"unix", []string{"/run/a b.sock"}, 1, "pw"}, []any{network, options.Addrs, options.DB, options.Password})

	for _, url := range []string{
		"secret", "http://:secret@a", "redis://:secret/1@a", "redis://:1?secret@a", "redis://:1#secret@a", "redis://:secret%zz@a",
		"redis://:secret@", "redis://:secret@a/x", "redis://a?password=secret", "redis+sentinel://:secret@a", "redis://user:secret",
	} {
		_, _, err := parseOptions(Options{URL: url})
		require.Error(t, err, url)
		require.NotContains(t, err.Error(), "secret")
	}
}

func TestServerNameIsAHostAndNeedsTLS(t *testing.T) {
	t.Parallel()
	_, _, err := parseOptions(Options{URL: "redis://a", ServerName: "redis.test"})
	require.ErrorContains(t, err, `"redis.test" is given for Redis, but its URL does not start with rediss`)
	_, _, err = parseOptions(Options{URL: "rediss://a", ServerName: "redis.test:6379"})
	require.ErrorContains(t, err, "no scheme or port")
}

func TestSlabsTileEveryBlob(t *testing.T) {
	t.Parallel()
	for size := int64(1); size < 3*slabSize; size += 1 + size/500 {
		n, offset := 0, int64(0)
		for ; offset < size; n++ {
			number, start, end := slabAt(size, offset)
			require.Equal(t, []int64{int64(n), offset}, []int64{int64(number), start})
			last, _, _ := slabAt(size, end-1)
			require.Equal(t, n, last)
			offset = end
		}
		require.Equal(t, []int64{size, int64(n)}, []int64{offset, int64(slabCount(size))})
	}
}

func connect(t *testing.T, url string) *Client {
	c, err := Connect(t.Context(), Options{URL: url, Timeout: time.Minute}, false, metrics.New(), log.NewNopLogger())
	require.NoError(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func onePartition(t *testing.T, c *Client) *Partition {
	all := c.Namespace("test").Partitions(1)
	require.NoError(t, c.CreateHeads(t.Context(), all))
	return all[0]
}

func TestBlobIsTrashUntilItIsPublished(t *testing.T) {
	t.Parallel()
	ctx, c := t.Context(), connect(t, testenv.Redis(t).URL)
	p := onePartition(t, c)
	lease, err := p.TakeLease(ctx, Compaction, false)
	require.NoError(t, err)
	defer lease.Release()
	other, err := p.TakeLease(ctx, Compaction, false)
	require.NoError(t, err)
	require.Nil(t, other)

	w, data := lease.Publisher(""), bytes.Repeat([]byte("0123456"), 30_000)
	size := int64(len(data))
	kept, orphan := w.NewBlob(), w.NewBlob()
	require.NoError(t, errors.Join(kept.Write(ctx, data, true), orphan.Write(ctx, data, true)))
	done, err := w.Publish(ctx, []byte("manifest"), Change{Keep: Sizes{kept.ID(): size}})
	require.NoError(t, errors.Join(err, w.Sweep(ctx)))
	require.True(t, done)

	got, err := c.Fetch(ctx, []Extent{{p, kept.ID(), size, 60_000, 200_000}})
	require.NoError(t, err)
	require.Equal(t, data[60_000:200_000], got[0])
	_, err = c.Fetch(ctx, []Extent{{p, orphan.ID(), size, 0, 1}})
	require.Equal(t, orphan.ID(), fault.Gone(err).Blob)
}
