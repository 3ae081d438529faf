package redisdb

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

// Redis 7.2.0 to 7.2.4 write a Lua number such as this one as 1e+8.
func TestScriptsWriteRoundNumbersInFull(t *testing.T) {
	t.Parallel()
	ctx, c := t.Context(), connect(t, testenv.Redis(t).URL)
	p, sealed := onePartition(t, c), wire.Seal([]byte("entry"))
	const round = 100_000_000
	require.NoError(t, p.head.Set(ctx, "c0", 0, "log-last", round-1, "log-bytes", round-len(sealed)))
	contact, err := c.Namespace("test").Reach(ctx)
	require.NoError(t, err)
	require.NoError(t, c.Run(ctx, contact.Raise(p, Writer{Name: "w"}, round-1), new(contact.Append(p, Writer{"w", round - 1}, Epoch{}, sealed, 2*round))))
	values, err := p.head.Get(ctx, "log-last", "log-bytes", "marks")
	require.NoError(t, err)
	require.Equal(t, []string{"100000000", "100000000", " w:100000000"}, values)

	// The last release may have left one.
	require.NoError(t, p.head.Set(ctx, "log-bytes", "1e+8", "log-sum", "123e+9"))
	h, _, err := p.Manifest(ctx)
	require.NoError(t, err)
	require.Equal(t, []int64{round, 1230 * round}, []int64{h.LogBytes, h.LogSum})
}
