package archive

import (
	"bufio"
	"bytes"
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store/internal/fault"
	"github.com/redband-tsdb/redband/store/internal/manifest"
	"github.com/redband-tsdb/redband/store/internal/testdb"
	"github.com/redband-tsdb/redband/store/internal/wire"
)

func TestVerifyThatLostItsPinReportsNoDamage(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testenv.Redis(t)
	set := testdb.Open(t, server, "raw:7d", false)
	p := set.All()[0]
	require.NoError(t, p.Sync(ctx))
	replaced := &manifest.Manifest{Segments: []manifest.Segment{{Blob: manifest.Blob{ID: 1, Size: 10}, IndexSize: 5}}}
	_, err := p.Open(ctx, replaced.Segments)
	require.ErrorIs(t, explainGone(ctx, p, err), fault.ErrUnavailable)
}

func FuzzRecord(f *testing.F) {
	f.Add([]byte{recordHead, 3, 1, 'a', 1, 'b'})
	f.Fuzz(func(t *testing.T, body []byte) {
		read := func(file []byte) (record, error) {
			return (&backupReader{r: bufio.NewReader(bytes.NewReader(file))}).next()
		}
		r, err := read(wire.AppendBytes(nil, wire.Seal(bytes.Clone(body))))
		if err != nil {
			return
		}
		var file bytes.Buffer
		w := &backupWriter{w: bufio.NewWriter(&file)}
		require.NoError(t, errors.Join(w.write(r), w.w.Flush()))
		again, err := read(file.Bytes())
		require.NoError(t, err)
		require.Equal(t, r, again)
	})
}
