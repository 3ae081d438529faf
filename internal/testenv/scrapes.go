package testenv

import (
	"bytes"
	"compress/gzip"
	_ "embed"
	"encoding/json"
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/stretchr/testify/require"
)

//go:embed testdata/scrapes.jsonl.gz
var scrapes []byte

// Series is a series of floats: V[i] at T[i], in Unix milliseconds.
type Series struct {
	Labels labels.Labels
	T      []int64
	V      []float64
}

// Scrapes returns a fresh copy of a recording of real scrapes, moved by whole hours so that it ends within
// the past hour.
func Scrapes(t testing.TB) []Series {
	t.Helper()
	unzipped, err := gzip.NewReader(bytes.NewReader(scrapes))
	require.NoError(t, err)
	var all []Series
	newest := int64(math.MinInt64)
	for lines := json.NewDecoder(unzipped); lines.More(); {
		var line struct {
			Labels map[string]string
			T      []int64
			V      []string
		}
		require.NoError(t, lines.Decode(&line))
		s := Series{Labels: labels.FromMap(line.Labels), T: line.T, V: make([]float64, len(line.V))}
		for i, text := range line.V {
			if s.V[i], err = strconv.ParseFloat(text, 64); err != nil {
				t.Fatalf("series %s: %v", s.Labels, err)
			}
		}
		newest = max(newest, s.T[len(s.T)-1])
		all = append(all, s)
	}

	hour := time.Hour.Milliseconds()
	shift := int64(math.Floor(float64(time.Now().UnixMilli()-newest)/float64(hour))) * hour
	for _, s := range all {
		for i := range s.T {
			s.T[i] += shift
		}
	}
	return all
}
