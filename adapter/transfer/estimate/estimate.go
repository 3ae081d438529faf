// Package estimate works out the Redis memory that a workload needs, from
// measured figures. It does no I/O beyond printing, and talks to no server.
package estimate

import (
	"errors"
	"fmt"
	"io"
	"math"
	"text/tabwriter"
	"time"

	"github.com/prometheus/common/model"

	"github.com/redband-tsdb/redband/rollup"
)

// sharedUpTo is the number of samples in a bucket up to which the store keeps no
// second copy for a band while the raw data is there.
const sharedUpTo = 16

// Workload is what a database is given, and how long it keeps it.
type Workload struct {
	Series         int64 // Active at one time.
	ScrapeInterval time.Duration
	Bands          rollup.Bands
	NewPerDay      int64 // Series that replace others each day.
}

// Part is one use of memory.
type Part struct {
	Name  string
	Count float64 // Of points, or of series; 0 if it has neither.
	Bytes float64
}

// Parts returns the memory in use once every band is full: one part for each
// band, then the series' labels and Redis itself.
func (w Workload) Parts() ([]Part, error) {
	switch {
	case w.Series <= 0:
		return nil, fmt.Errorf("the number of series, %d, is not above zero", w.Series)
	case w.NewPerDay < 0:
		return nil, errors.New("the number of new series is negative")
	case w.ScrapeInterval < time.Millisecond:
		return nil, fmt.Errorf("the scrape interval, %s, is under a millisecond", w.ScrapeInterval)
	}
	if err := w.Bands.Validate(); err != nil {
		return nil, err
	}
	var parts []Part
	scrape := float64(w.ScrapeInterval.Milliseconds())
	for _, band := range w.Bands {
		width := max(float64(band.Interval), scrape)
		kept := band.Retention
		if band.Interval != rollup.Raw && width/scrape <= sharedUpTo {
			kept -= w.Bands[0].Retention
		}
		points := float64(w.Series) * float64(kept) / width
		parts = append(parts, Part{band.String(), points, points * pointBytes(width/scrape) * memoryPerStoredByte})
	}
	days := float64(w.Bands[len(w.Bands)-1].Retention) / float64((24 * time.Hour).Milliseconds())
	series := float64(w.Series) + float64(w.NewPerDay)*days
	return append(parts, Part{"series", series, series * seriesBytes * memoryPerStoredByte}, Part{"Redis", 0, emptyRedisBytes}), nil
}

// pointBytes returns the stored size of a point that stands for so many samples.
// Between and beyond the measured sizes it follows the power law through the two nearest.
func pointBytes(samples float64) float64 {
	i := 1
	for i < len(measuredPoints)-1 && measuredPoints[i].samples < samples {
		i++
	}
	a, b := measuredPoints[i-1], measuredPoints[i]
	return a.bytes * math.Pow(samples/a.samples, math.Log(b.bytes/a.bytes)/math.Log(b.samples/a.samples))
}

// Print writes the estimate as a table.
func (w Workload) Print(out io.Writer) error {
	parts, err := w.Parts()
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "%d series, scraped every %s, once the bands are full:\n\nPART\tITEMS\tBYTES EACH\tREDIS MEMORY\n", w.Series, model.Duration(w.ScrapeInterval))
	var total float64
	for _, p := range parts {
		if total += p.Bytes; p.Count == 0 {
			fmt.Fprintf(table, "%s\t\t\t%s\n", p.Name, formatBytes(p.Bytes))
		} else {
			fmt.Fprintf(table, "%s\t%.0f\t%.2f\t%s\n", p.Name, p.Count, p.Bytes/p.Count, formatBytes(p.Bytes))
		}
	}
	fmt.Fprintf(table, "total\t\t\t%s\n\n", formatBytes(total))
	fmt.Fprintln(table, "The figures were measured on scrapes of Prometheus and exporters. Noisier values cost more.")
	fmt.Fprintln(table, "Leave room above the total for the write log, for compaction and for Redis's forks.")
	return table.Flush()
}

func formatBytes(n float64) string {
	units := []string{"B", "KiB", "MiB", "GiB", "TiB", "PiB"}
	for ; n >= 1024 && len(units) > 1; n /= 1024 {
		units = units[1:]
	}
	return fmt.Sprintf("%.1f %s", n, units[0])
}
