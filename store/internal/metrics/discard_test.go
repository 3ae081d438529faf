package metrics

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/go-kit/log"
	"github.com/stretchr/testify/require"
)

func TestAStreamOfDiscardsIsCountedWholeAndToldSparingly(t *testing.T) {
	var logs strings.Builder
	m, start, described := New().ForDatabase(log.NewLogfmtLogger(&logs)), time.Unix(1e9, 0), 0
	const seconds, each = 150, 100
	for i := range seconds * each {
		m.discards.add(start.Add(time.Duration(i)*time.Second/each), TooOld, 2, func() (_, _ string) {
			described++
			return fmt.Sprint("series ", described%20), "old"
		})
	}
	require.Equal(t, seconds*MaxExamples, described)
	require.Equal(t, 3, strings.Count(logs.String(), "Samples not stored"))
	for _, d := range m.Discarded() {
		if d.Reason != TooOld {
			require.Zero(t, d.Samples)
			continue
		}
		require.EqualValues(t, 2*seconds*each, d.Samples)
		require.Len(t, d.Examples, MaxExamples)
		require.Equal(t, fmt.Sprint("series ", described%20), d.Examples[0].Series)
	}
}
